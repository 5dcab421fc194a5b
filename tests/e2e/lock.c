/* lock flock|posix|ofd FILE [COMMAND...]
 *
 * Waits for the lock, and runs the command under it. Only exiting unlocks.
 * With no command, signals come meanwhile, and it prints how the wait ended.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/wait.h>
#include <unistd.h>

static void ignore(int signal)
{
	(void)signal;
}

static int take(const char *kind, int fd)
{
	struct flock all = { .l_type = F_WRLCK };

	if (!strcmp(kind, "flock"))
		return flock(fd, LOCK_EX);
	return fcntl(fd, strcmp(kind, "ofd") ? F_SETLKW : F_OFD_SETLKW, &all);
}

int main(int count, char **words)
{
	struct sigaction action = { .sa_handler = ignore };
	int fd = open(words[2], O_RDWR | O_CREAT | O_CLOEXEC, 0666);
	int status = 1;

	if (count == 3) {
		sigaction(SIGALRM, &action, NULL);
		ualarm(200000, 200000);
		status = take(words[1], fd) ? errno : 0;
		ualarm(0, 0);
		puts(strerror(status));
		return 0;
	}
	if (take(words[1], fd)) {
		perror(words[1]);
		return 1;
	}
	if (!fork()) {
		execvp(words[3], words + 3);
		_exit(127);
	}
	wait(&status);
	return status != 0;
}
