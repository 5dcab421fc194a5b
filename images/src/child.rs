//! Commands that do the same for every user. All that this crate starts comes from here.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::Mode;
use rustix::process::umask;

use crate::environment::{self, NETWORK, Names};

/// For a program that works on files.
pub(crate) fn plain(program: impl AsRef<OsStr>) -> Command {
    keeping(program, &[])
}

/// For a program that runs the C compiler.
pub(crate) fn compiling(program: impl AsRef<OsStr>) -> Command {
    keeping(program, &environment::compiler())
}

/// For a program that uses the network.
pub(crate) fn downloading(program: impl AsRef<OsStr>) -> Command {
    keeping(program, &[NETWORK])
}

fn keeping(program: impl AsRef<OsStr>, kept: &[Names]) -> Command {
    let mut command = environment::command(program, kept);
    // SAFETY: the closure makes one system call and nothing else.
    unsafe {
        command.pre_exec(|| {
            umask(Mode::WGRP | Mode::WOTH);
            Ok(())
        });
    }
    command
}
