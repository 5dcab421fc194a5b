//! `cxlpod gdb`.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Result, bail};
use cxlpod_vmm::debugger;
use cxlpod_vmm::stdio::Blocking;

use crate::nodes;
use crate::pods::Name;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    name: Name,
    #[arg(default_value_t = 0, value_parser = nodes::node)]
    node: usize,
    /// Print the path of the node's socket, for another debugger
    #[arg(long, conflicts_with = "arguments")]
    socket: bool,
    /// More arguments for gdb, such as -ex 'break panic'
    #[arg(value_name = "ARG", last = true)]
    arguments: Vec<OsString>,
}

pub fn run(
    Arguments {
        name,
        node,
        socket,
        arguments,
    }: Arguments,
) -> Result<u8> {
    if socket {
        let path = debugger::socket(&name.name, node)?;
        Blocking::stdout().write_all(&[path.as_os_str().as_bytes(), b"\n"].concat())?;
        return Ok(0);
    }
    let mut gdb = Command::new("gdb");
    let _folder = debugger::attach(gdb.arg("--quiet"), &name.name, node)?;
    bail!(
        "cannot run gdb: {}; install your system's package of that name",
        gdb.args(arguments).exec()
    )
}
