//! A child process with a deadline.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{ChildStdin, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

const CARRIER_LINE: &str = "cxlpod: running in the carrier";

pub struct Process {
    child: std::process::Child,
    stdin: Option<ChildStdin>,
    stdout: BufReader<ChildStdout>,
    stderr: Option<JoinHandle<Vec<u8>>>,
    /// Dropping this calls the deadline off.
    _alive: mpsc::Sender<()>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self::start_within(command, crate::DEADLINE)
    }

    pub fn start_within(command: &mut Command, deadline: Duration) -> Self {
        command.stdin(Stdio::piped()).process_group(0);
        // A shell starts a background job, which the tests may be, with Ctrl-C ignored.
        let heed_ctrl_c = || {
            // SAFETY: no memory is involved.
            unsafe { libc::signal(libc::SIGINT, libc::SIG_DFL) };
            Ok(())
        };
        // SAFETY: `signal` may be called between fork and exec.
        unsafe { command.pre_exec(heed_ctrl_c) };
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (alive, ended) = mpsc::channel();
        let pid = child.id();
        thread::spawn(move || {
            if ended.recv_timeout(deadline) == Err(RecvTimeoutError::Timeout) {
                signal_group(pid, libc::SIGKILL);
            }
        });
        let mut stderr = child.stderr.take().unwrap();
        Self {
            stdin: child.stdin.take(),
            stdout: BufReader::new(child.stdout.take().unwrap()),
            stderr: Some(thread::spawn(move || read_all(&mut stderr))),
            child,
            _alive: alive,
        }
    }

    /// Sends `input` from another thread, and then its end.
    pub fn feed(mut self, input: Vec<u8>) -> Self {
        let mut stdin = self.stdin.take().unwrap();
        thread::spawn(move || stdin.write_all(&input));
        self
    }

    /// Sends a little input, and not its end.
    pub fn typing(mut self, keys: &str) -> Self {
        self.stdin
            .as_mut()
            .unwrap()
            .write_all(keys.as_bytes())
            .unwrap();
        self
    }

    /// Waits for the next line of output.
    pub fn line(&mut self) -> String {
        let line = self.next_line();
        line.unwrap_or_else(|| panic!("the output ended early: {:?}", self.wait()))
    }

    /// The same, or else the end.
    pub fn next_line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        let len = self.stdout.read_until(b'\n', &mut line).unwrap();
        (len > 0).then(|| String::from_utf8_lossy(&line).trim_end().to_owned())
    }

    #[allow(dead_code, reason = "only the soak needs it")]
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Signals the whole process group, as a terminal does.
    pub fn signal(&self, signal: i32) {
        signal_group(self.child.id(), signal);
    }

    pub fn finish(mut self) -> Finished {
        self.wait()
    }

    pub fn finish_with_input_open(mut self) -> Finished {
        let _input = self.stdin.take();
        self.wait()
    }

    fn wait(&mut self) -> Finished {
        self.stdin = None;
        let stdout = read_all(&mut self.stdout);
        let stderr = self.stderr.take().unwrap().join().unwrap();
        let stderr = String::from_utf8_lossy(&stderr);
        let said = match stderr.split_once('\n') {
            Some((first, rest)) if first.starts_with(CARRIER_LINE) => Some(rest),
            _ => None,
        };
        Finished {
            status: self.child.wait().unwrap(),
            stdout,
            booted_carrier: said.is_some(),
            stderr: said.unwrap_or(&stderr).to_owned(),
        }
    }
}

/// A test that fails half-way must not leave its pod running.
impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn signal_group(leader: u32, signal: i32) {
    // SAFETY: no memory is involved, and the group is that of a child that is not yet reaped.
    unsafe { libc::kill(-(leader as i32), signal) };
}

fn read_all(stream: &mut impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    bytes
}

pub struct Finished {
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    /// Without the line about the carrier.
    pub stderr: String,
    pub booted_carrier: bool,
}

impl Finished {
    #[track_caller]
    pub fn assert_clean(&self) {
        self.assert_ends(0, "");
    }

    /// Asserts the exit code, and all of stderr.
    #[track_caller]
    pub fn assert_ends(&self, code: i32, stderr: &str) {
        assert!(
            self.status.code() == Some(code) && self.stderr == stderr,
            "{self:?}"
        );
    }

    /// Asserts the exit code, and that stderr has each of `parts`.
    #[track_caller]
    pub fn assert_fails(&self, code: i32, parts: &[&str]) {
        let said = parts.iter().all(|part| self.stderr.contains(part));
        assert!(
            self.status.code() == Some(code) && said,
            "expected {code} and {parts:?}: {self:?}"
        );
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.stdout).unwrap()
    }

    /// The lines from one of several nodes, without their prefix.
    pub fn lines_of(&self, node: usize) -> Vec<&str> {
        let prefix = format!("[n{node}] ");
        self.text()
            .lines()
            .filter_map(|line| line.strip_prefix(&prefix))
            .collect()
    }
}

impl std::fmt::Debug for Finished {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let tail = &self.stdout[self.stdout.len().saturating_sub(4000)..];
        let (status, stdout) = (self.status, String::from_utf8_lossy(tail));
        write!(
            f,
            "{status}\n--- stdout\n{stdout}\n--- stderr\n{}",
            self.stderr
        )
    }
}
