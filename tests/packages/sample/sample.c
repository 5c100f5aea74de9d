// SPDX-License-Identifier: GPL-2.0
/* Stands in for an operator's own driver. It shows which kernel's headers built it. */
#include <generated/utsrelease.h>
#include <linux/module.h>

static char *built_for = UTS_RELEASE;
module_param(built_for, charp, 0444);

MODULE_DESCRIPTION("A module from outside the kernel's tree");
MODULE_LICENSE("GPL");
