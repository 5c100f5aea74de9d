// SPDX-License-Identifier: GPL-2.0
/* Usage: reads FILE. Prints the mean time of a cached 4 KiB pread(), in ns. */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#define PAGE	4096L
#define PAGES	256
#define READS	200000

static double now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1e9 + now.tv_nsec;
}

int main(int argc, char **argv)
{
	static char block[PAGE];
	int fd = argc == 2 ? open(argv[1], O_RDWR | O_CREAT | O_TRUNC | O_NOATIME, 0600) : -1;
	double began_ns;

	for (int page = 0; page < PAGES; page++)
		if (write(fd, block, PAGE) != PAGE)
			err(1, "cannot fill the file");
	began_ns = now_ns();
	for (long turn = 0; turn < READS; turn++)
		if (pread(fd, block, PAGE, turn % PAGES * PAGE) != PAGE)
			err(1, "pread");
	printf("%.0f\n", (now_ns() - began_ns) / READS);
	return 0;
}
