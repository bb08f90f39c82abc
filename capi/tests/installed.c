/* Valid as C and as C++. It calls through pointers, as a program with CET or BTI may. */
#include <bareclone.h>

static __attribute__((aligned(16))) char stack[64 << 10];

static int child(void *unused) { (void)unused; return 7; }

static int (*volatile legacy)(int (*)(void *), void *, int, void *, int *, void *, int *) = bareclone_clone;
static int (*volatile modern)(struct clone_args *, size_t, int (*)(void *), void *) = bareclone_clone3;
static int (*volatile forking)(struct clone_args *, size_t) = bareclone_clone3_fork;

enum { CHILD_SIGNAL = 17 };

#if __STDC_HOSTED__
#include <stdio.h>
#include <sys/wait.h>

int main(void)
{
    int status = 0, pid = legacy(child, stack + sizeof stack, CHILD_SIGNAL, 0, 0, 0, 0);
    if (waitpid(pid, &status, 0) != pid || status != 7 << 8 || modern(0, 0, child, 0) >= 0 || forking(0, 0) >= 0)
        return 1;
    return puts("passed") < 0;
}
#else
/* For aarch64, where QEMU enforces the mark if every object has it. */
static long call(long number, long first, long second)
{
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = first, x1 __asm__("x1") = second;
    register long x2 __asm__("x2") = 0, x3 __asm__("x3") = 0;
    __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3) : "memory");
    return x0;
}

void _start(void)
{
    int status = 0, pid = legacy(child, stack + sizeof stack, CHILD_SIGNAL, 0, 0, 0, 0);
    int is_right = call(260, pid, (long)&status) == pid && status == 7 << 8;
#ifdef MISS_THE_LANDING
    forking = (int (*)(struct clone_args *, size_t))((unsigned long)forking + 4);
#endif
    call(94, !is_right || modern(0, 0, child, 0) >= 0 || forking(0, 0) >= 0, 0);
}
#endif
