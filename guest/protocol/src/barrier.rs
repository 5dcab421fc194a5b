//! `cxlpod barrier`, which asks the agent of the node that it runs in.

use std::io;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;

use crate::{JobId, receive, send};

/// Where the agent listens. A caller sends its job, if it knows it, and gets the outcome.
pub const SOCKET: &str = "/run/cxlpod-barrier";

/// The environment variable that tells a program which job it is part of.
pub const JOB_VARIABLE: &str = "CXLPOD_JOB";

/// Waits until every node that runs the command has called this. Says on stderr why it failed.
pub fn main() -> ExitCode {
    let problem = match UnixStream::connect(SOCKET).map(wait) {
        Ok(Ok(Ok(()))) => return ExitCode::SUCCESS,
        Ok(Ok(Err(node))) => format!("the command has ended on node {node}, which cannot come"),
        Ok(Err(_)) => "the command that this program belongs to has ended".to_owned(),
        Err(_) => "this works only in a node, as in `cxlpod run -- cxlpod barrier`".to_owned(),
    };
    eprintln!("cxlpod barrier: {problem}");
    ExitCode::FAILURE
}

/// Waits at the barrier of `agent`. The inner error is a node that has ended, and cannot come.
pub fn wait(agent: UnixStream) -> io::Result<Result<(), u32>> {
    let job = std::env::var(JOB_VARIABLE).ok();
    send(&agent, &job.and_then(|job| job.parse::<JobId>().ok()))?;
    receive(&agent)
}
