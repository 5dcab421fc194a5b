//! Pods that stay up: starting one in the background, and talking to it by its name.
//!
//! The pod's process listens on a socket in a folder that only its user can enter. If it runs in the
//! carrier, the process outside has the socket, and passes each connection on.

mod client;
mod home;
mod messages;
mod server;

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{ChildStdout, Command, Stdio};
use std::sync::{Arc, mpsc};

pub use client::Client;
pub use cxlpod_cxl_type3::{Fault, ProtocolError, Severity};

pub use crate::pod::{DeviceAction, NodeAction};

use crate::base::error::{Context, Error, Result};
use crate::base::event::{self, Event, SLOW_TICK};
use crate::base::stdio::Blocking;
use crate::base::stop::Stop;
use crate::carrier::{self, Accel, Needs};
use crate::config::PodConfig;
use crate::host::in_carrier;
use home::Home;
pub use home::list;

/// What the pod's process prints once it can take commands.
const READY: &str = "ready";

/// Starts the pod `name` in the background, and returns the exit code for that once it is ready or
/// has failed. `process` must be a program that calls [`serve`] with the same name.
pub fn up(name: &str, config: &PodConfig, accel: Accel, mut process: Command) -> Result<u8, Error> {
    config.check()?;
    carrier::prepare(accel, config)?;
    let home = Home::create(name)?;
    process
        .stdin(home.lock()?)
        .stdout(Stdio::piped())
        .stderr(home.log()?);
    // SAFETY: the closure makes one system call.
    unsafe { process.pre_exec(|| Ok(rustix::process::setsid().map(drop)?)) };
    let stop = Stop::on_signals();
    let mut process = process.spawn().during("start the pod's process")?;

    let ready = await_ready(process.stdout.take().expect("it is piped"), &stop);
    let code = if ready {
        0
    } else {
        if stop.signal().is_some() {
            let pid = rustix::process::Pid::from_child(&process);
            rustix::process::kill_process(pid, rustix::process::Signal::INT)
                .during("stop the pod")?;
        }
        let status = process.wait().during("wait for the pod's process")?;
        let signalled = stop.signal().map(|signal| 128 + signal);
        signalled.or(status.code()).unwrap_or(125) as u8
    };
    // A caller that reads nothing still gets the exit code.
    let _ = write!(Blocking::stderr(), "{}", home.take_log());
    if !ready {
        home.remove();
    }
    Ok(code)
}

/// Whether the pod's process says that it is ready, before it ends or `stop` is raised.
fn await_ready(output: ChildStdout, stop: &Stop) -> bool {
    let (found, verdict) = mpsc::channel();
    let read = Arc::new(Event::default());
    let has_read = read.clone();
    std::thread::spawn(move || {
        let mut lines = BufReader::new(output).lines().map_while(Result::ok);
        // Nobody listens after a stop.
        let _ = found.send(lines.any(|line| line == READY));
        has_read.set();
    });
    while stop.signal().is_none() {
        if let Ok(is_ready) = verdict.try_recv() {
            return is_ready;
        }
        event::wait(&[read.source(), stop.source()], SLOW_TICK);
    }
    false
}

/// Boots the pod that [`up`] has started this process for, and serves it until it is taken down.
/// Returns the exit code.
pub fn serve(name: &str, config: &PodConfig, accel: Accel) -> Result<u8, Error> {
    if in_carrier::started().is_some() {
        return server::run(config, &carrier::listen().during("listen in the carrier")?);
    }
    let home = Home::open(name)?;
    let listener = home.listen()?;
    let mut needs = Needs::new(config.clone());
    needs.listener = Some(listener.clone());
    let code = match carrier::ensure_kvm(accel, &needs)? {
        Some(code) => code,
        None => server::run(config, &listener)?,
    };
    // Otherwise the log stays, to tell the next command what happened.
    if code == 0 {
        home.remove();
    }
    Ok(code)
}
