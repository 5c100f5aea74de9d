// SPDX-License-Identifier: GPL-2.0
/* A hostile tenant under a ceiling that keeps changing, and a bystander whose cache is protected. */
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "soak.h"
#include "neighbour.h"

#define FILE_PAGES	(2 * MIB_PAGES)

static void be_killable_neighbour(void *neighbour)
{
	/* Bound to a full node, it would otherwise leave the OOM killer without a victim. */
	write_text("/proc/self/oom_score_adj", "500");
	be_neighbour(neighbour);
}

void be_hostile(long turn)
{
	struct neighbour *neighbour = shared_memory(sizeof(*neighbour));
	int status;
	pid_t pid;

	*neighbour = (struct neighbour){
		.cgroup = NOISY_CGROUP, .hostile = true, .seed = lrand48(), .unleashed = true,
		.heap_pages = 6 * MIB_PAGES, .children = 1 + below(40), .pause_ms = 20,
		.others_file = cache_file(GUARDED_CGROUP, DISK_DIR, FILE_PAGES, -1),
	};
	MUST(prctl(PR_SET_CHILD_SUBREAPER, 1));
	pid = spawn(be_killable_neighbour, neighbour);
	for (long rounds = 10 + below(30); rounds && !is_ending(); rounds--) {
		/* Memos may be out, or may have been loaded anew. */
		memos_try_write("targets/add_cgroup", NOISY_CGROUP);
		record(CEILINGS, !memos_try_write("targets/limit_cgroup",
						  format("ceiling=%ldM " NOISY_CGROUP, 1 + below(12))));
		sleep_ms(below(2000));
		if (!below(8))
			memos_try_write("targets/remove_cgroup", NOISY_CGROUP);
		note_progress();
	}
	__atomic_store_n(&neighbour->stopping, true, __ATOMIC_RELEASE);
	MUST(waitpid(pid, &status, 0));
	CHECK(!status || status == SIGKILL);
	/* The children that it leaves if it is killed. */
	while (wait(NULL) > 0)
		;
	for (int i = 0; i < MISCHIEFS; i++)
		record(MISCHIEF, neighbour->done[i]);
	CHECK_OP(pages_cached(neighbour->others_file), ==, FILE_PAGES);
}

/* No target ever reads this file, so it is the first victim but for its protection. */
void stand_by(long turn)
{
	struct cached_file *file;

	cgroup_enter(GUARDED_CGROUP, getpid());
	/* The hooks take a process for a target until the next scan. */
	try_read(MEMOS_SYSFS "targets/pids");
	file = cache_file(GUARDED_CGROUP, turn % 2 ? XFS_DIR : DISK_DIR, FILE_PAGES, -1);
	for (long rounds = 10 + below(30); rounds && !is_ending(); rounds--) {
		sleep_ms(below(2000));
		CHECK_OP(pages_cached(file), ==, FILE_PAGES);
		record(PROTECTED_PAGES, FILE_PAGES);
		note_progress();
	}
}
