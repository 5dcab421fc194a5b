//! Child processes, identities and signals.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;
use std::{mem, ptr};

use super::result;

#[must_use = "a child's checks count only if it is waited for"]
pub struct Child(libc::pid_t);

/// Runs `body` in a copy of this process, which leaves no core dump and ends with its parent.
pub fn fork(body: impl FnOnce()) -> Child {
    // SAFETY: no command forks while it has a second thread, so the child finds no lock held.
    let pid = result(unsafe { libc::fork() }).expect("fork");
    if pid != 0 {
        return Child(pid as libc::pid_t);
    }
    // SAFETY: these options take numbers only.
    unsafe {
        libc::prctl(libc::PR_SET_DUMPABLE, 0usize);
        libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as usize);
    }
    body();
    // SAFETY: ending the process is always sound.
    unsafe { libc::_exit(0) }
}

impl Child {
    fn wait(self) -> ExitStatus {
        let mut status = 0;
        // SAFETY: the status outlives the call.
        result(unsafe { libc::waitpid(self.0, &mut status, 0) }).expect("waitpid");
        ExitStatus::from_raw(status)
    }

    #[track_caller]
    pub fn succeeds(self) {
        let status = self.wait();
        assert!(
            status.success(),
            "expected a child to succeed, saw {status}"
        );
    }

    #[track_caller]
    pub fn dies_of(self, signal: i32) {
        let status = self.wait();
        assert!(
            status.signal() == Some(signal),
            "expected a child to die of signal {signal}, saw {status}"
        );
    }

    /// Ends a child that must still be running.
    #[track_caller]
    pub fn kill(self) {
        // SAFETY: the call takes no pointer, and the number is this child's until it is waited for.
        result(unsafe { libc::kill(self.0, libc::SIGKILL) }).expect("kill");
        self.dies_of(libc::SIGKILL);
    }
}

/// Runs `body` in a child that is `user`, in the group of that number and in `groups`.
#[track_caller]
pub fn as_user(user: u32, groups: &[u32], body: impl FnOnce()) {
    let child = fork(|| {
        // SAFETY: the only pointer comes with the length of its slice.
        unsafe {
            result(libc::setgroups(groups.len(), groups.as_ptr())).expect("setgroups");
            result(libc::setgid(user)).expect("setgid");
            result(libc::setuid(user)).expect("setuid");
        }
        body();
    });
    child.succeeds();
}

/// Runs `body` under a signal every 20 ms, so that one arrives whenever it starts to wait.
pub fn interrupted<T>(body: impl FnOnce() -> T) -> T {
    extern "C" fn ignore(_: i32) {}
    // SAFETY: zeros are a valid action, without `SA_RESTART`, and the handler does nothing.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = ignore as extern "C" fn(i32) as usize;
        result(libc::sigaction(libc::SIGALRM, &action, ptr::null_mut())).expect("sigaction");
    }
    set_alarm(Duration::from_millis(20));
    let outcome = body();
    set_alarm(Duration::ZERO);
    outcome
}

fn set_alarm(period: Duration) {
    let period = libc::timeval {
        tv_sec: period.as_secs() as i64,
        tv_usec: period.subsec_micros().into(),
    };
    let timer = libc::itimerval {
        it_interval: period,
        it_value: period,
    };
    // SAFETY: the new value outlives the call, and the old one may be null.
    result(unsafe { libc::setitimer(libc::ITIMER_REAL, &timer, ptr::null_mut()) })
        .expect("setitimer");
}

/// Runs `body`, and ends the process if that takes a minute.
pub fn must_not_hang<T>(body: impl FnOnce() -> T) -> T {
    extern "C" fn give_up(_: i32) {
        let message = "expected a wait to end, and it has not in a minute\n";
        // SAFETY: the length is that of the message, and a handler may make both calls.
        unsafe {
            libc::write(2, message.as_ptr().cast(), message.len());
            libc::_exit(101);
        }
    }
    // SAFETY: the handler touches nothing that it could have interrupted.
    unsafe { libc::signal(libc::SIGALRM, give_up as extern "C" fn(i32) as usize) };
    set_alarm(Duration::from_secs(60));
    let outcome = body();
    set_alarm(Duration::ZERO);
    outcome
}

pub fn set_umask(mask: u32) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::umask(mask) };
}
