/* The example of clone(2): a child sets its hostname in a new UTS namespace, and the parent's stays.
 * It builds against glibc or musl, or with -nostdlib and no-libc.c. */
#define _GNU_SOURCE
#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/utsname.h>
#include <sys/wait.h>
#include <unistd.h>

#include "bareclone.h"

static char stack[64 << 10];

static int print(int fd, const char *text)
{
    return write(fd, text, strlen(text)) < 0;
}

static int print_hostname(const char *label)
{
    struct utsname names;
    return uname(&names) || print(1, label) || print(1, names.nodename) || print(1, "\n");
}

static int child(void *name)
{
    return sethostname(name, strlen(name)) || print_hostname("child: ");
}

static int start_child(int flags, char *name)
{
    return bareclone_clone(child, stack + sizeof stack, flags | SIGCHLD, name, NULL, NULL, NULL);
}

int main(int argc, char **argv)
{
    if (argc != 2) {
        print(2, "usage: uts HOSTNAME\n");
        return 2;
    }
    int status, pid = start_child(CLONE_NEWUTS, argv[1]);
    /* An ordinary user gets the right to make a UTS namespace from a user namespace. */
    if (pid == -EPERM)
        pid = start_child(CLONE_NEWUTS | CLONE_NEWUSER, argv[1]);
    if (pid < 0) {
        print(2, "uts: cannot make a UTS namespace\n");
        return 1;
    }
    if (waitpid(pid, &status, 0) != pid || status != 0) {
        print(2, "uts: the child could not set its hostname\n");
        return 1;
    }
    return print_hostname("parent: ");
}
