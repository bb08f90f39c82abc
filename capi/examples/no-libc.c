/* What uts.c takes from a libc, for a build with -nostdlib on x86_64. */
#include <stddef.h>
#include <sys/syscall.h>

int main(int argc, char **argv);

static long call(long number, long a, long b, long c)
{
    register long d __asm__("r10") = 0;
    __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(d) : "rcx", "r11", "memory");
    return number < 0 ? -1 : number;
}

long write(int fd, const void *bytes, size_t size) { return call(SYS_write, fd, (long)bytes, size); }
int uname(void *names) { return call(SYS_uname, (long)names, 0, 0); }
int sethostname(const char *name, size_t size) { return call(SYS_sethostname, (long)name, size, 0); }
int waitpid(int pid, int *status, int options) { return call(SYS_wait4, pid, (long)status, options); }

size_t strlen(const char *text)
{
    size_t length = 0;
    while (text[length])
        length++;
    return length;
}

/* The kernel starts a program with argc on top of the stack, and argv after it. */
void start(long *stack) { call(SYS_exit_group, main(stack[0], (char **)(stack + 1)), 0, 0); }

__asm__(".text\n.globl _start\n_start: mov %rsp, %rdi; call start; ud2");
