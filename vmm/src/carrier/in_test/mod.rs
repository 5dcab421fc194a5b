//! Running one `#[test]` where there is KVM.
//!
//! The test program is started again in the carrier, for that test alone. libtest's exit code there
//! would not do as the result, since it turns a panic into a success under `#[should_panic]`. So the
//! second process writes how the body ended into a file, and the first then ends in the same way.

use std::cell::Cell;
use std::ffi::OsString;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{env, fs, panic, process, thread};

use parking_lot::Mutex;

use super::{Accel, Needs};
use crate::base::error::{Context, Error, Result};
use crate::base::panics;
use crate::base::scratch::Scratch;
use crate::base::stop::Stop;
use crate::host::in_carrier;
use crate::job::Job;

/// Tells the second process which of the test's calls of [`test_with_kvm`] it is for, from 0.
const CALL_VARIABLE: &str = "CXLPOD_TEST_CALL";

/// Names the file for its [`Ending`], as JSON.
const ENDING_VARIABLE: &str = "CXLPOD_TEST_ENDING";

/// How a body ended. The error is the message of its panic.
type Ending = Result<(), String>;

thread_local! {
    /// How many calls this thread's test has made.
    static CALLS: Cell<u32> = const { Cell::new(0) };
}

/// Runs the body of a plain `#[test]` where it can boot pods, having built the guest kernel if need
/// be.
///
/// ```no_run
/// use cxlpod_vmm::{Accel, Job, Needs, Pod, PodConfig, Stop, test_with_kvm};
///
/// // In a #[test]:
/// let config = PodConfig::default();
/// test_with_kvm(Accel::Auto, &Needs::new(config.clone()), || {
///     let pod = Pod::boot(&config, &Stop::default()).unwrap();
///     assert_eq!(pod.run(Job::new(["true"])).unwrap().exit_code(), 0);
///     pod.shut_down().unwrap();
/// });
/// ```
///
/// With KVM it calls `body`. Without, it runs this one test again in the carrier, up to the end of
/// `body`. So what comes before this call happens twice, and what `body` changes in memory is not
/// seen after it. What the test prints there is printed here, where libtest captures it. Tests take
/// turns to have a carrier, since one keeps every core busy.
///
/// # Panics
///
/// If `body` does, with the same message. Also if there is no way to run it, or if the caller is not
/// the test's own thread. Give `#[should_panic]` an `expected` text to tell these apart.
pub fn test_with_kvm(accel: Accel, needs: &Needs, body: impl FnOnce()) {
    static TURN: Mutex<()> = Mutex::new(());
    run_here_or(body, || {
        if in_carrier::started().is_some() {
            return Ok(None);
        }
        let turn = TURN.lock();
        let reason = super::prepare(accel, &needs.pod)?;
        Ok(reason.map(|reason| {
            move |job| {
                let _turn = turn;
                // Ctrl-C is left to end the whole test program, and the carrier with it.
                super::run_job(job, needs, &reason, &Stop::default())
            }
        }))
    });
}

/// `elsewhere` gives a way to run a job and get its exit code, if `body` cannot run in this process.
fn run_here_or<R: FnOnce(Job) -> Result<u8>>(
    body: impl FnOnce(),
    elsewhere: impl FnOnce() -> Result<Option<R>>,
) {
    let call = CALLS.replace(CALLS.get() + 1);
    if let Some(file) = env::var_os(ENDING_VARIABLE) {
        return run_as_second_process(call, file, body);
    }
    match elsewhere().and_then(|run| run.map(|run| run_again(call, run)).transpose()) {
        Ok(None) => body(),
        Ok(Some(Ok(()))) => {}
        // The second process has printed the message and its place, so this skips the panic hook.
        Ok(Some(Err(message))) => panic::resume_unwind(Box::new(message)),
        Err(error) => panic!("cxlpod: {error}"),
    }
}

fn run_again(call: u32, run: impl FnOnce(Job) -> Result<u8>) -> Result<Ending> {
    // libtest names each thread after its test.
    let thread = thread::current();
    let name = thread.name().filter(|&name| name != "main");
    let name = name.ok_or_else(|| {
        let fix = "a program with its own `main` calls ensure_kvm";
        Error::BadOption(format!(
            "call test_with_kvm on a #[test]'s own thread; {fix}"
        ))
    })?;
    let scratch = Scratch::new().during("make a temporary folder")?;
    let file = scratch.path().join("ending");

    let mut job = Job::new([env::current_exe().during("find this program")?]);
    let options = ["--exact", "--include-ignored", "--nocapture", "--quiet"];
    job.command
        .extend(options.into_iter().chain([name]).map(OsString::from));
    job.environment = vec![
        (CALL_VARIABLE.into(), call.to_string().into()),
        (ENDING_VARIABLE.into(), file.clone().into()),
    ];
    job.stdout = Box::new(Captured(|text| print!("{text}")));
    job.stderr = Box::new(Captured(|text| eprint!("{text}")));
    let code = run(job)?;

    let ending = fs::read(file).ok();
    let ending = ending.and_then(|json| serde_json::from_slice(&json).ok());
    ending.ok_or_else(|| {
        Error::Guest(format!(
            "in the carrier, the test {name} exited with {code} before the end of its body"
        ))
    })
}

/// Runs the one body that this process was started for, writes how it ended, and exits.
fn run_as_second_process(call: u32, file: OsString, body: impl FnOnce()) {
    static IN_BODY: AtomicBool = AtomicBool::new(false);
    if IN_BODY.load(Ordering::SeqCst) {
        return body();
    }
    // The bodies of earlier calls have run, each in a process of its own.
    if env::var(CALL_VARIABLE) != Ok(call.to_string()) {
        return;
    }
    IN_BODY.store(true, Ordering::SeqCst);
    let ending: Ending = panics::catch(body);
    let json = serde_json::to_vec(&ending).expect("it is plain data");
    fs::write(file, json).expect("cannot write how the test ended");
    process::exit(0);
}

/// Writes with `print!` or `eprint!`. libtest captures only those, on a test's thread and on the
/// threads that it starts.
struct Captured(fn(&str));

impl Write for Captured {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0(&String::from_utf8_lossy(data));
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests;
