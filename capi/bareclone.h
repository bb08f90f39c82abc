/*
 * clone(2) and clone3(2) for C and C++, with no libc. pkg-config knows it as bareclone.
 *
 * The first two functions make a child that runs fn(arg) and then exits with its result. The child ends
 * through exit, not exit_group, so a thread ends alone. fn must not throw or longjmp out.
 *
 * Each returns the child's id, or a negated errno. Neither touches errno, allocates or locks.
 *
 * No libc learns of the child. With CLONE_VM or CLONE_SETTLS it must not use thread-local storage,
 * and so most of libc, unless you have set that storage up for it. With CLONE_VM, nothing else may
 * use or free its stack until it has exited or called exec.
 *
 * libc's record of the thread id stays the parent's. With musl, abort, raise and a failed assert go
 * by that record, and so signal the PARENT. End the child with _exit, or kill(getpid(), ...).
 */
#ifndef BARECLONE_H
#define BARECLONE_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The kernel's structure. Take it from <linux/sched.h>, or define any version of it yourself. */
struct clone_args;

/*
 * The legacy call. The arguments have this order on every architecture.
 *
 * stack_top is the address just past the child's stack, and needs no alignment. flags goes to the
 * kernel as it is, with the exit signal in its low byte. CLONE_PIDFD stores the descriptor through
 * parent_tid. tls is the thread pointer, or on x86 a struct user_desc. Pass NULL for each of the
 * last three that no flag uses.
 *
 * Besides the kernel's errors, it returns -EINVAL if fn or stack_top is NULL, or if CLONE_VM is set
 * and the top of the stack is not writable.
 */
int bareclone_clone(int (*fn)(void *), void *stack_top, int flags, void *arg,
                    int *parent_tid, void *tls, int *child_tid);

/*
 * clone3, from Linux 5.3. args and size go to the kernel as they are, so older and newer versions
 * of the structure work. It never falls back to the legacy call.
 *
 * args->stack is the lowest address of the stack. Without CLONE_VM, it and args->stack_size may be
 * zero, and the child then runs on its copy of the caller's stack.
 *
 * Besides the kernel's errors, it returns -EINVAL if fn is NULL, if the stack is under 256 bytes or
 * wraps around, or if CLONE_VM is set and the stack is missing or its top is not writable.
 */
int bareclone_clone3(struct clone_args *args, size_t size, int (*fn)(void *), void *arg);

/*
 * clone3 in the form that returns twice, as fork does: 0 in the child, which goes on with a copy of
 * the caller's memory. No handler of pthread_atfork runs.
 *
 * Besides the kernel's errors, it returns -EINVAL if CLONE_VM is set or a stack is given.
 */
int bareclone_clone3_fork(struct clone_args *args, size_t size);

#ifdef __cplusplus
}
#endif

#endif
