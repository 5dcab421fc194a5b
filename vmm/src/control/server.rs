//! The pod's side: a thread for each connection.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{env, thread};

use cxlpod_protocol::{Stream, receive};
use parking_lot::Mutex;

use super::READY;
use super::messages::{ACTIVE_ENVIRONMENTS, Answer, Exec, Followup, Order, VERSION};
use crate::base::error::{Error, Result};
use crate::base::event::{self, TICK};
use crate::base::stdio::say;
use crate::base::stop::Stop;
use crate::carrier::Listener;
use crate::config::{PodConfig, User};
use crate::job::{Job, Terminal};
use crate::pod::Pod;

/// How long those who are connected at the end have to take their answers.
const FAREWELL: Duration = Duration::from_secs(5);

pub(super) fn run(config: &PodConfig, listener: &Listener) -> Result<u8> {
    let stop = Stop::on_signals();
    // The host's files may change between commands, so the carrier must not cache them.
    let pod = Arc::new(Pod::boot_with(config, Path::new("/"), &stop)?);
    // If `up` has been killed, the pod stays up all the same.
    let _ = writeln!(io::stdout(), "{READY}");
    let debugged = pod.clone();
    let debugged = thread::spawn(move || debugged.await_debugged());

    let (taking_down, taken_down) = mpsc::channel();
    let (connected, all_closed) = mpsc::channel::<()>();
    while stop.signal().is_none() {
        pod.supervise();
        event::wait(&[listener.source(), stop.source()], TICK);
        if let Some(socket) = listener.accept() {
            let connection = Connection(Arc::new((socket, Mutex::default())));
            let shared = (
                pod.clone(),
                stop.clone(),
                taking_down.clone(),
                connected.clone(),
            );
            // Without a thread the connection is closed, and its command says so.
            let _ = thread::Builder::new().spawn(move || {
                let (pod, stop, taking_down, _connected) = shared;
                connection.serve(&pod, || {
                    let _ = taking_down.send(connection.clone());
                    stop.raise(libc::SIGTERM);
                });
            });
        }
    }

    // It sees the stop too.
    let _ = debugged.join();
    let result = pod.wind_up();
    let callers: Vec<_> = taken_down.try_iter().collect();
    for caller in &callers {
        caller.end(result.clone().map(Answer::Done));
    }
    drop(connected);
    let _ = all_closed.recv_timeout(FAREWELL);
    if callers.is_empty() {
        result?.iter().for_each(say);
    }
    Ok(0)
}

#[derive(Clone)]
struct Connection(Arc<(UnixStream, Mutex<()>)>);

impl Connection {
    fn socket(&self) -> &UnixStream {
        &self.0.0
    }

    fn send(&self, answer: &Answer) -> io::Result<()> {
        let _turn = self.0.1.lock();
        cxlpod_protocol::send(self.socket(), answer)
    }

    /// A caller that has gone needs no answer.
    fn end(&self, result: Result<Answer>) {
        let _ = self.send(&result.unwrap_or_else(|error| Answer::Failed(error.into())));
    }

    /// Returns when the caller has hung up, and so has its answer.
    fn serve(&self, pod: &Pod, take_down: impl FnOnce()) {
        tracing::debug!("a command has connected");
        match (receive::<u32>(self.socket()), receive(self.socket())) {
            (_, Ok(Order::Down)) => take_down(),
            (Ok(VERSION), Ok(Order::Status)) => {
                let json = serde_json::to_string(&pod.stats()).expect("counters are plain data");
                self.end(Ok(Answer::Status(json)));
            }
            (Ok(VERSION), Ok(Order::Node(action, node))) => {
                self.end(pod.act_on(node, action).map(|()| Answer::Done(Vec::new())));
            }
            (Ok(VERSION), Ok(Order::Device(order))) => {
                self.end(pod.act_on_device(&order).map(|()| Answer::Done(Vec::new())));
            }
            (Ok(VERSION), Ok(Order::Dump(node, path))) => {
                let dumped = pod.dump(node, OsString::from_vec(path).as_ref());
                self.end(dumped.map(|()| Answer::Done(Vec::new())));
            }
            (Ok(VERSION), Ok(Order::Topology)) => {
                let json = serde_json::to_string(&pod.topology()).expect("it is plain data");
                self.end(Ok(Answer::Status(json)));
            }
            (Ok(VERSION), Ok(Order::Exec(exec))) => return self.exec(pod, exec),
            _ => {
                let fix = "take it down, and bring it up again";
                self.end(Err(Error::Host(format!(
                    "another version of cxlpod runs this pod: {fix}"
                ))));
            }
        }
        let _ = io::copy(&mut self.socket(), &mut io::sink());
    }

    fn exec(&self, pod: &Pod, exec: Exec) {
        let (chunks, stdin) = mpsc::sync_channel(1);
        let mut job = Job::new(exec.command.into_iter().map(OsString::from_vec));
        job.on = exec.on;
        job.timeout = exec.timeout_ms.map(Duration::from_millis);
        let variables = exec.environment.into_iter();
        job.environment = variables
            .map(|it| it.map(OsString::from_vec).into())
            .collect();
        job.folder = exec.folder.map(|folder| OsString::from_vec(folder).into());
        job.terminal = exec
            .terminal
            .map(|(kind, size)| Terminal::new(OsString::from_vec(kind), size.rows, size.columns));
        job.stdin = Some(Box::new(Input(self.clone(), stdin, VecDeque::new())));
        job.stdout = Box::new(Output(self.clone(), Stream::Out));
        job.stderr = Box::new(Output(self.clone(), Stream::Err));
        job.user = exec.user.map(User::from_bytes);
        (job.fail_fast, job.names_failures) = (exec.fail_fast, exec.names_failures);
        for (name, theirs) in ACTIVE_ENVIRONMENTS.into_iter().zip(exec.active) {
            let theirs = theirs.map(OsString::from_vec);
            if let Some(theirs) = theirs.filter(|it| env::var_os(name).as_ref() != Some(it)) {
                let (theirs, fix) = (theirs.display(), "bring it up from this shell");
                // A caller that has gone needs no warning.
                let _ = writeln!(
                    job.stderr,
                    "cxlpod: {name} {theirs} is not active in this pod: {fix}"
                );
            }
        }

        let (stop, terminal) = (Stop::default(), job.terminal.clone());
        thread::scope(|scope| {
            scope.spawn(|| self.end(pod.exec(job, &stop).map(Answer::Ended)));
            while let Ok(followup) = receive(self.socket()) {
                match followup {
                    // It was asked for, so there is room, unless the job has ended.
                    Followup::Stdin(chunk) => _ = chunks.try_send(chunk),
                    Followup::Stop(signal) => stop.raise(signal),
                    Followup::Resize(size) => terminal
                        .iter()
                        .for_each(|t| t.resize(size.rows, size.columns)),
                }
            }
            stop.raise(libc::SIGHUP);
            let _ = self.socket().shutdown(Shutdown::Both);
        });
    }
}

/// The caller's standard input, which is read only when the job wants some.
struct Input(Connection, mpsc::Receiver<Vec<u8>>, VecDeque<u8>);

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(connection, chunks, unread) = self;
        if unread.is_empty() {
            connection.send(&Answer::WantStdin)?;
            *unread = chunks.recv().unwrap_or_default().into();
        }
        unread.read(buffer)
    }
}

struct Output(Connection, Stream);

impl Write for Output {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.send(&Answer::Output(self.1, data.to_vec()))?;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
