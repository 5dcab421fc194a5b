//! Starting a command in a session of its own, on pipes or on a terminal.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::{self, Child, Stdio};

use cxlpod_protocol::{Command, JobId, Stdin, WindowSize, barrier};
use rustix::process::{Resource, Rlimit, ioctl_tiocsctty, setrlimit, setsid};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{Winsize, tcsetwinsize};

/// The usual limits on open files. The kernel's own hard limit is 4,096.
const OPEN_FILES: Rlimit = Rlimit {
    current: Some(1024),
    maximum: Some(1 << 20),
};

/// Returns the command, and our ends of its input, output and errors, which never block.
pub fn spawn(id: JobId, command: &Command) -> io::Result<(Child, [Option<File>; 3])> {
    let text = |bytes: &Vec<u8>| OsStr::from_bytes(bytes).to_owned();
    let mut arguments = command.arguments.iter().map(text);
    let mut builder = process::Command::new(arguments.next().unwrap_or_default());
    let environment = command.environment.iter();
    builder
        .args(arguments)
        .env_clear()
        .envs(environment.map(|(name, value)| (text(name), text(value))))
        .env(barrier::JOB_VARIABLE, id.to_string())
        .current_dir(text(&command.folder))
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut terminal = None;
    match command.stdin {
        Stdin::Null => builder.stdin(Stdio::null()),
        Stdin::Pipe => builder.stdin(Stdio::piped()),
        Stdin::Terminal(size) => {
            let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
            let ours = terminal.insert(openpt(flags)?);
            unlockpt(&ours)?;
            resize(&ours, size)?;
            let theirs = || ioctl_tiocgptpeer(&ours, flags);
            builder.stdin(theirs()?).stdout(theirs()?).stderr(theirs()?)
        }
    };
    let has_terminal = terminal.is_some();
    // SAFETY: the closure makes system calls and nothing else.
    unsafe {
        builder.pre_exec(move || {
            crate::reaper::block(&[]);
            setsid()?;
            if has_terminal {
                ioctl_tiocsctty(rustix::stdio::stdin())?;
            }
            Ok(setrlimit(Resource::Nofile, OPEN_FILES)?)
        });
    }

    let mut child = builder.spawn()?;
    let ends: [Option<OwnedFd>; 3] = match terminal {
        Some(terminal) => [Some(terminal.try_clone()?), Some(terminal), None],
        None => [
            child.stdin.take().map(Into::into),
            child.stdout.take().map(Into::into),
            child.stderr.take().map(Into::into),
        ],
    };
    for end in ends.iter().flatten() {
        rustix::io::ioctl_fionbio(end, true)?;
    }
    Ok((child, ends.map(|end| end.map(File::from))))
}

pub fn resize(terminal: impl AsFd, size: WindowSize) -> io::Result<()> {
    let size = Winsize {
        ws_row: size.rows,
        ws_col: size.columns,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    Ok(tcsetwinsize(terminal, size)?)
}
