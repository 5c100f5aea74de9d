/* SPDX-License-Identifier: GPL-2.0 */
/* The part of helpers.h that finds the targets, and serves their ioctls. */

/* Threads */
FORWARD(struct task_struct *, task_first_thread,
	list_first_or_null_rcu(&task->signal->thread_head, struct task_struct, thread_node),
	struct task_struct *task)
FORWARD(void *, task_process, task->signal, struct task_struct *task)
FORWARD(u64, task_charged_ns, READ_ONCE(task->se.sum_exec_runtime), struct task_struct *task)
FORWARD(u64, task_exited_ns, READ_ONCE(task->signal->sum_sched_runtime), struct task_struct *task)
FORWARD(bool, task_is_running, task_is_running(task), struct task_struct *task)
FORWARD(u64, task_born_ns, task->start_time, struct task_struct *task)
FORWARD(void *, task_memcg, task_css(task, memory_cgrp_id), struct task_struct *task)
FORWARD(unsigned long, mm_owner_word,
	({ guard(rcu)(); struct task_struct *task = rcu_dereference(mm->owner);
	   task ? READ_ONCE(task->signal->memos_owner) : 0; }),
	struct mm_struct *mm)
FORWARD(bool, in_task, in_task(), void)
FORWARD(bool, in_reclaim, current->flags & PF_MEMALLOC, void)
FORWARD(unsigned long *, current_marks, &current->signal->memos_epoch, void)
CONSTANT(size_t, OWNER_OFFSET,
	 offsetof(struct signal_struct, memos_owner) - offsetof(struct signal_struct, memos_epoch));
FORWARD(u64, cpu_nodes, READ_ONCE(nodes_addr(node_states[N_CPU])[0]), void)

/* Control groups, whatever the caller's namespace */
FORWARD(struct cgroup *, cgroup_root, &cgrp_dfl_root.cgrp, void)
FORWARD(bool, cgroup_tryget, cgroup_tryget(cgroup), struct cgroup *cgroup)
FORWARD(bool, cgroup_is_dying, percpu_ref_is_dying(&cgroup->self.refcnt), struct cgroup *cgroup)
FORWARD(void *, cgroup_entry, kernfs_find_and_get(cgroup->kn, name),
	struct cgroup *cgroup, const char *name)
FORWARD(struct cgroup *, entry_cgroup,
	({ struct kernfs_node *node = entry;
	   kernfs_type(node) == KERNFS_DIR && atomic_read_acquire(&node->active) >= 0 ?
	   READ_ONCE(node->priv) : NULL; }),
	void *entry)
FORWARD(void, entry_put, kernfs_put(entry), void *entry)

CONSTANT(u32, IOC_READ_TARGETS, MEMOS_IOC_READ_TARGETS);
CONSTANT(u32, IOC_WATCH, MEMOS_IOC_WATCH);
CONSTANT(u32, IOC_EXPLAIN, MEMOS_IOC_EXPLAIN);
