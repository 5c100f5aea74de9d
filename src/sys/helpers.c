// SPDX-License-Identifier: GPL-2.0
/*
 * What only C macros can declare, and the bodies of the forwarders in helpers.h.
 */
#include <linux/module.h>
#include <linux/ratelimit.h>

#define CREATE_TRACE_POINTS
#include "trace.h"
#undef CREATE_TRACE_POINTS

static char *fast_nodes, *slow_nodes, *geometry, *cache_masks, *bank_masks;

MODULE_AUTHOR("The memos developers");

module_param(fast_nodes, charp, 0444);
MODULE_PARM_DESC(fast_nodes, "DRAM nodes, such as 0,2-3 (default: the kernel's top memory tier)");
module_param(slow_nodes, charp, 0444);
MODULE_PARM_DESC(slow_nodes, "slow nodes (default: every other node with memory)");
module_param(geometry, charp, 0400);
MODULE_PARM_DESC(geometry, "paper, haswell, sandybridge or rpi4 (default: no colouring)");
module_param(cache_masks, charp, 0400);
MODULE_PARM_DESC(cache_masks, "hexadecimal XOR masks that give the cache slab, lowest bit first");
module_param(bank_masks, charp, 0400);
MODULE_PARM_DESC(bank_masks, "hexadecimal XOR masks that give the bank, lowest bit first");

static DEFINE_RATELIMIT_STATE(log_limit, 5 * HZ, 200);

#define FORWARD(type, name, call, ...) \
	type c_##name(__VA_ARGS__); \
	type c_##name(__VA_ARGS__) { return call; }
#include "helpers.h"
