/* Each call on this kernel, from C, against glibc or musl. */
#define _GNU_SOURCE
#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "bareclone.h"

/* musl has no kernel headers. The structure has room for fields that no kernel knows. */
struct clone_args {
    uint64_t flags, pidfd, child_tid, parent_tid, exit_signal, stack, stack_size, tls;
    uint64_t set_tid, set_tid_size, cgroup, unknown[1024];
};
#define PAGE sysconf(_SC_PAGESIZE)
enum { FUTEX_WAIT = 0, ARCH_GET_FS = 0x1003, IDLE_PRIORITY = 3 << 13 };

#define THREAD (CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM)
#define IDS (CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID)
#define EXPECT(actual, expected) expect((long)(actual), (long)(expected), #actual, __LINE__)

static char stack[64 << 10], *const top = stack + sizeof stack;
static char *guard; /* A page with no access, between two ordinary ones. */
static long control_block[64], seen_tls, seen_tid;

static void expect(long actual, long expected, const char *what, int line)
{
    if (actual == expected)
        return;
    printf("line %d: %s is %ld, not %ld\n", line, what, actual, expected);
    exit(1);
}

/* The child's exit code, or the error that came instead of a child. */
static int code(int pid)
{
    int status;
    if (pid < 0)
        return pid;
    EXPECT(waitpid(pid, &status, __WALL), pid);
    return WIFEXITED(status) ? WEXITSTATUS(status) : 1000 + WTERMSIG(status);
}

static int echo(void *arg) { return (long)arg; }
static int store(void *word) { return *(int *)word = 9; }
static int go_idle(void *unused) { (void)unused; return syscall(SYS_ioprio_set, 1, 0, IDLE_PRIORITY); }
static int on_stack(void *unused) { char here; (void)unused; return (uintptr_t)&here - (uintptr_t)stack < sizeof stack; }

/* libc's syscall touches thread-local storage only when it fails. */
static int observe(void *unused)
{
    (void)unused;
    seen_tid = syscall(SYS_gettid);
#ifdef __x86_64__
    return syscall(SYS_arch_prctl, ARCH_GET_FS, &seen_tls);
#else
    seen_tls = (long)__builtin_thread_pointer();
    return 0;
#endif
}

static int legacy(int (*fn)(void *), void *stack_top, int flags, void *arg)
{
    return code(bareclone_clone(fn, stack_top, flags, arg, NULL, NULL, NULL));
}

static int modern(struct clone_args *args, size_t size) { return code(bareclone_clone3(args, size, echo, (void *)7)); }

static int with_stack(uint64_t flags, void *base, uint64_t size)
{
    return modern(&(struct clone_args){.flags = flags, .stack = (uintptr_t)base, .stack_size = size}, 64);
}

static void children_run_on_the_given_stack(void)
{
    struct clone_args args = {.stack = (uintptr_t)stack, .stack_size = sizeof stack};
    int word = 0;
    for (int skew = 0; skew < 16; skew++)
        EXPECT(legacy(on_stack, top - skew, CLONE_VM, NULL), 1);
    EXPECT(code(bareclone_clone3(&args, 64, on_stack, NULL)), 1);
    EXPECT(legacy(store, top, 0, &word), 9);
    EXPECT(word, 0);
    EXPECT(legacy(store, top, CLONE_VM | CLONE_VFORK, &word), 9);
    EXPECT(word, 9);
}

static void the_low_byte_is_the_exit_signal(void)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGUSR1);
    sigprocmask(SIG_BLOCK, &set, NULL);
    EXPECT(legacy(echo, top, SIGUSR1, (void *)3), 3);
    EXPECT(sigtimedwait(&set, NULL, &(struct timespec){.tv_sec = 30}), SIGUSR1);
}

static void clone_io_shares_the_priority(void)
{
    EXPECT(syscall(SYS_ioprio_set, 1, 0, 2 << 13), 0);
    EXPECT(legacy(go_idle, top, 0, NULL), 0);
    EXPECT(syscall(SYS_ioprio_get, 1, 0), 2 << 13);
    EXPECT(legacy(go_idle, top, (int)CLONE_IO, NULL), 0);
    EXPECT(syscall(SYS_ioprio_get, 1, 0), IDLE_PRIORITY);
}

static void the_pidfd_comes_through_parent_tid(void)
{
    siginfo_t info;
    int pidfd = -1, pid = bareclone_clone(echo, top, CLONE_PIDFD | SIGCHLD, (void *)4, &pidfd, NULL, NULL);
    EXPECT(waitid(3 /* P_PIDFD */, pidfd, &info, WEXITED), 0);
    EXPECT(info.si_pid, pid);
    EXPECT(info.si_status, 4);
}

static void threads_get_their_ids_and_tls(void)
{
    for (int use_clone3 = 0; use_clone3 < 2; use_clone3++) {
        int parent_tid = 0, running = 1;
        struct clone_args args = {
            .flags = THREAD | IDS, .child_tid = (uintptr_t)&running, .parent_tid = (uintptr_t)&parent_tid,
            .stack = (uintptr_t)stack, .stack_size = sizeof stack, .tls = (uintptr_t)control_block,
        };
        seen_tid = seen_tls = 0;
        int tid = use_clone3 ? bareclone_clone3(&args, 88, observe, NULL)
                             : bareclone_clone(observe, top, THREAD | IDS, NULL, &parent_tid, control_block, &running);
        EXPECT(parent_tid, tid);
        while (__atomic_load_n(&running, __ATOMIC_ACQUIRE))
            syscall(SYS_futex, &running, FUTEX_WAIT, 1, NULL);
        EXPECT(seen_tid, tid);
        EXPECT(seen_tls, control_block);
    }
}

static void the_kernel_judges_the_structure_and_its_size(void)
{
    struct clone_args args = {0};
    for (size_t size = 0; size < 128; size++)
        EXPECT(modern(&args, size), size < 64 ? -EINVAL : 7);
    EXPECT(modern(&args, PAGE), 7);
    EXPECT(modern(&args, PAGE + 1), -E2BIG);
    EXPECT(modern(&args, SIZE_MAX), -E2BIG);
    args.unknown[100] = 1;
    EXPECT(modern(&args, PAGE), -E2BIG);
    args.set_tid_size = 99;
    EXPECT(modern(&args, 80), -EINVAL);
    EXPECT(modern(&args, 64), 7);
    EXPECT(with_stack(1ULL << 63, NULL, 0), -EINVAL);
    EXPECT(with_stack(1ULL << 32 /* CLONE_CLEAR_SIGHAND */, NULL, 0), 7);
}

static void nothing_outside_the_structure_is_read(void)
{
    memset(guard - 128, 0, 128);
    EXPECT(modern((void *)(guard - 64), 64), 7);
    EXPECT(modern((void *)(guard - 65), 64), 7);
    EXPECT(modern((void *)(guard + PAGE), 64), 7);
    EXPECT(modern((void *)(guard - 8), 8), -EINVAL);
    for (int readable = 0; readable < 64; readable++) {
        EXPECT(modern((void *)(guard - readable), 64), -EFAULT);
        EXPECT(modern((void *)(guard + PAGE - 64 + readable), 64), -EFAULT);
    }
    EXPECT(modern(NULL, 88), -EFAULT);
    EXPECT(modern((void *)-8, 88), -EFAULT);
}

static void the_fork_form_returns_twice(void)
{
    int pidfd = -1, mine = 7;
    struct clone_args args = {.flags = CLONE_PIDFD, .pidfd = (uintptr_t)&pidfd, .exit_signal = SIGCHLD};
    int pid = bareclone_clone3_fork(&args, 88);
    if (pid == 0)
        _exit(++mine);
    EXPECT(code(pid), 8);
    EXPECT(mine, 7);
    EXPECT(close(pidfd), 0);
    EXPECT(bareclone_clone3_fork(&args, 8), -EINVAL);
    EXPECT(bareclone_clone3_fork(&args, PAGE + 8), -E2BIG);
    EXPECT(bareclone_clone3_fork((void *)guard, 88), -EFAULT);
    EXPECT(bareclone_clone3_fork(NULL, 88), -EFAULT);
    EXPECT(bareclone_clone3_fork(&(struct clone_args){.flags = CLONE_VM | CLONE_VFORK}, 88), -EINVAL);
    EXPECT(bareclone_clone3_fork(&(struct clone_args){.stack = (uintptr_t)stack, .stack_size = PAGE}, 88), -EINVAL);
}

static void bad_input_is_an_error_and_leaves_errno(void)
{
    errno = 0;
    EXPECT(legacy(NULL, top, 0, NULL), -EINVAL);
    EXPECT(legacy(echo, NULL, 0, NULL), -EINVAL);
    EXPECT(legacy(echo, NULL, CLONE_VM, NULL), -EINVAL);
    EXPECT(legacy(echo, (void *)8, THREAD, NULL), -EINVAL);
    EXPECT(legacy(echo, guard + PAGE, THREAD, NULL), -EINVAL);
    EXPECT(legacy(echo, top, CLONE_THREAD, NULL), -EINVAL);
    EXPECT(legacy(echo, top, CLONE_PIDFD, NULL), -EFAULT);
    EXPECT(bareclone_clone3(&(struct clone_args){0}, 88, NULL, NULL), -EINVAL);
    EXPECT(with_stack(CLONE_VM, NULL, 0), -EINVAL);
    EXPECT(with_stack(CLONE_VM, stack, 255), -EINVAL);
    EXPECT(with_stack(THREAD, guard, PAGE), -EINVAL);
    EXPECT(with_stack(0, stack, 0), -EINVAL);
    EXPECT(with_stack(0, NULL, PAGE), -EINVAL);
    EXPECT(with_stack(0, stack, UINT64_MAX), -EINVAL);
    EXPECT(errno, 0);
}

int main(void)
{
    alarm(60);
    guard = (char *)mmap(NULL, 3 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) + PAGE;
    EXPECT(mprotect(guard, PAGE, PROT_NONE), 0);

    children_run_on_the_given_stack();
    the_low_byte_is_the_exit_signal();
    clone_io_shares_the_priority();
    the_pidfd_comes_through_parent_tid();
    threads_get_their_ids_and_tls();
    the_kernel_judges_the_structure_and_its_size();
    nothing_outside_the_structure_is_read();
    the_fork_form_returns_twice();
    bad_input_is_an_error_and_leaves_errno();
    EXPECT(waitpid(-1, NULL, __WALL), -1);
    puts("passed");
}
