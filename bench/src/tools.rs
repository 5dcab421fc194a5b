//! Other people's programs, and how to get them.

use std::path::PathBuf;
use std::process::Command;
use std::{env, io};

pub(crate) const FIO: Tool = Tool::new("fio", "sudo apt-get install fio");
pub(crate) const DB_BENCH: Tool = Tool::new("db_bench", "sudo apt-get install rocksdb-tools");
pub(crate) const NGINX: Tool = Tool::new("nginx", "sudo apt-get install nginx-light");
pub(crate) const WRK: Tool = Tool::new("wrk", "sudo apt-get install wrk");
pub(crate) const DBENCH: Tool = Tool::new("dbench", "sudo apt-get install dbench");
pub(crate) const PYTHON: Tool = Tool::new("python3", "sudo apt-get install python3");
pub(crate) const LLAMA: Tool = Tool::new("llama-bench", "conda install -c conda-forge llama.cpp");
pub(crate) const TAR: Tool = Tool::new("tar", "sudo apt-get install tar");
pub(crate) const GIT: Tool = Tool::new("git", "sudo apt-get install git");
pub(crate) const MAKE: Tool = Tool::new("make", "sudo apt-get install make");
pub(crate) const NFSD: Tool = Tool::new("rpc.nfsd", "sudo apt-get install nfs-kernel-server");
pub(crate) const MKFS: Tool = Tool::new("mkfs.ext4", "sudo apt-get install e2fsprogs");
pub(crate) const VIRTIOFSD: Tool = Tool::new(
    "virtiofsd",
    "sudo apt-get install libseccomp-dev libcap-ng-dev && cargo install --locked virtiofsd",
);

#[derive(Clone, Copy)]
pub(crate) struct Tool {
    pub program: &'static str,
    pub install: &'static str,
}

impl Tool {
    const fn new(program: &'static str, install: &'static str) -> Self {
        Self { program, install }
    }

    pub fn find(self) -> Option<PathBuf> {
        let path = env::var_os("PATH").unwrap_or_default();
        let folders = env::split_paths(&path).chain(["/usr/sbin", "/usr/libexec"].map(Into::into));
        folders
            .map(|folder| folder.join(self.program))
            .find(|program| program.is_file())
    }

    /// Says why something that needs `tools` cannot run, if it cannot.
    pub fn lack(tools: &[Self]) -> Option<String> {
        let Self { program, install } = tools.iter().find(|tool| tool.find().is_none())?;
        Some(format!("{program} is not installed; run `{install}`"))
    }
}

/// Runs a program on the host. What it says is shown only if it fails.
pub(crate) fn run(command: &mut Command) -> io::Result<()> {
    let output = command.output()?;
    if output.status.success() {
        return Ok(());
    }
    let program = command.get_program().display();
    let errors = String::from_utf8_lossy(&output.stderr);
    Err(io::Error::other(format!("{program} failed: {errors}")))
}
