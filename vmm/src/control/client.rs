//! A command's side.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Instant;
use std::{env, thread};

use cxlpod_protocol::{receive, send};

use super::home::Home;
use super::messages::{ACTIVE_ENVIRONMENTS, Answer, Exec, Followup, Order, VERSION};
use crate::base::error::{Context, Error, Result};
use crate::base::event::{self, Event, SLOW_TICK};
use crate::base::stop::Stop;
use crate::config::User;
use crate::job::{Job, Outcome, Terminal};
use crate::pod::{DeviceAction, DeviceOrder, NodeAction, Stats, Topology};

/// How long to wait for a stopped job's last output, which may be stuck in a pipe.
const LAST_OUTPUT: std::time::Duration = std::time::Duration::from_secs(6);

/// A connection to a pod that is up, good for one order.
pub struct Client {
    home: Home,
    socket: UnixStream,
}

/// What the threads of an `exec` tell the one that talks to the pod.
enum News {
    Stdin(Vec<u8>),
    End(io::Result<Option<Answer>>),
}

/// Sends [`News`], and wakes its receiver.
#[derive(Clone)]
struct NewsSender(mpsc::Sender<News>, Arc<Event>);

impl NewsSender {
    fn send(&self, news: News) {
        // The job may be over.
        let _ = self.0.send(news);
        self.1.set();
    }
}

impl Client {
    /// Finds this user's pod of that name.
    pub fn connect(name: &str) -> Result<Self, Error> {
        let home = Home::open(name)?;
        let socket = home.connect()?;
        Ok(Self { home, socket })
    }

    /// The pod's counters as they are now.
    pub fn status(self) -> Result<Stats, Error> {
        match self.ask(&Order::Status)? {
            Answer::Status(json) => serde_json::from_str(&json).during("read the pod's status"),
            _ => Err(self.home.gone()),
        }
    }

    /// Returns when `action` has been done to `node`.
    pub fn act_on(self, node: usize, action: NodeAction) -> Result<(), Error> {
        self.ask(&Order::Node(action, node)).map(drop)
    }

    /// Returns when `action` has been done to the device `name`: `on` those nodes, or else on all
    /// that run and where it can be.
    pub fn act_on_device(
        self,
        name: &str,
        on: Option<Vec<usize>>,
        action: DeviceAction,
    ) -> Result<(), Error> {
        let name = name.to_owned();
        let order = DeviceOrder { name, on, action };
        self.ask(&Order::Device(order)).map(drop)
    }

    /// Does what [`Pod::dump`](crate::Pod::dump) does.
    pub fn dump(self, node: usize, path: &Path) -> Result<(), Error> {
        let path = std::path::absolute(path).during("find the file")?;
        self.ask(&Order::Dump(node, path.into_os_string().into_vec()))
            .map(drop)
    }

    /// The pod's fabric as it is now.
    pub fn topology(self) -> Result<Topology, Error> {
        match self.ask(&Order::Topology)? {
            Answer::Status(json) => serde_json::from_str(&json).during("read the pod's topology"),
            _ => Err(self.home.gone()),
        }
    }

    /// Does what [`Pod::shut_down`](crate::Pod::shut_down) does, and waits for the pod's process.
    pub fn down(self) -> Result<Vec<String>, Error> {
        let answer = self.ask(&Order::Down);
        self.hang_up();
        self.home.await_exit()?;
        match answer? {
            Answer::Done(warnings) => Ok(warnings),
            _ => Err(self.home.gone()),
        }
    }

    /// Runs a job, on the nodes that are running unless it names others. If one fails meanwhile, its
    /// status is 125, and the others go on.
    pub fn exec(self, job: Job, stop: &Stop) -> Result<Outcome, Error> {
        let mut size = job.terminal.as_ref().map(|terminal| terminal.size());
        let kind = job
            .terminal
            .as_ref()
            .map(|terminal| terminal.kind().to_owned().into_vec());
        self.order(&Order::Exec(Exec {
            command: job.command.into_iter().map(OsStringExt::into_vec).collect(),
            on: job.on,
            timeout_ms: job
                .timeout
                .map(|limit| limit.as_millis().try_into().unwrap_or(u64::MAX)),
            environment: (job.environment.into_iter())
                .map(|(name, value)| [name, value].map(OsStringExt::into_vec))
                .collect(),
            folder: job.folder.map(|folder| folder.into_os_string().into_vec()),
            terminal: kind.zip(size),
            user: job.user.map(User::into_bytes),
            fail_fast: job.fail_fast,
            names_failures: job.names_failures,
            active: ACTIVE_ENVIRONMENTS.map(|name| env::var_os(name).map(OsStringExt::into_vec)),
        }))?;

        let (sender, inbox) = mpsc::channel();
        let arrived = Arc::new(Event::default());
        let news = NewsSender(sender, arrived.clone());
        let (want, wanted) = mpsc::channel();
        let (stdin, to_us) = (
            job.stdin.unwrap_or_else(|| Box::new(io::empty())),
            news.clone(),
        );
        thread::spawn(move || read_input(stdin, &wanted, &to_us));
        let socket = self.socket.try_clone().during("talk to the pod")?;
        let outputs = [job.stdout, job.stderr];
        thread::spawn(move || news.send(News::End(print_output(&socket, outputs, &want))));

        let mut stopped: Option<(i32, Instant)> = None;
        loop {
            let resized = job.terminal.as_ref().and_then(Terminal::source);
            let raised = stop.source().filter(|_| stopped.is_none());
            event::wait(&[arrived.source(), resized, raised], SLOW_TICK);
            arrived.clear();
            let mut followups = Vec::new();
            loop {
                match inbox.try_recv() {
                    Ok(News::Stdin(chunk)) => followups.push(Followup::Stdin(chunk)),
                    Ok(News::End(end)) => return self.outcome(end),
                    Err(mpsc::TryRecvError::Empty) => break,
                    Err(mpsc::TryRecvError::Disconnected) => return Err(self.home.gone()),
                }
            }
            match (stopped, stop.signal()) {
                (Some((signal, at)), _) if at.elapsed() > LAST_OUTPUT => {
                    return Ok(Outcome::Stopped(signal));
                }
                (None, Some(signal)) => {
                    stopped = Some((signal, Instant::now()));
                    followups.push(Followup::Stop(signal));
                }
                _ => {}
            }
            let now = job.terminal.as_ref().map(|terminal| terminal.size());
            followups.extend(
                now.filter(|_| std::mem::replace(&mut size, now) != now)
                    .map(Followup::Resize),
            );
            // If the pod has gone, the thread that reads from it says so.
            followups
                .iter()
                .for_each(|followup| _ = send(&self.socket, followup));
        }
    }

    fn outcome(&self, end: io::Result<Option<Answer>>) -> Result<Outcome> {
        match end {
            Ok(Some(Answer::Ended(outcome))) => Ok(outcome),
            Ok(Some(Answer::Failed(failure))) => Err(failure.into()),
            Ok(_) => Err(self.home.gone()),
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                Ok(Outcome::Stopped(libc::SIGPIPE))
            }
            Err(error) => Err(error).during("write the command's output"),
        }
    }

    /// Closing the socket would not do, for threads may have copies of it.
    fn hang_up(&self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
    }

    fn order(&self, order: &Order) -> Result<()> {
        let sent = send(&self.socket, &VERSION).and_then(|()| send(&self.socket, order));
        sent.map_err(|_| self.home.gone())
    }

    fn ask(&self, order: &Order) -> Result<Answer> {
        self.order(order)?;
        match receive(&self.socket).map_err(|_| self.home.gone())? {
            Answer::Failed(failure) => Err(failure.into()),
            answer => Ok(answer),
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.hang_up();
    }
}

fn read_input(mut stdin: impl Read, wanted: &mpsc::Receiver<()>, news: &NewsSender) {
    for () in wanted {
        news.send(News::Stdin(crate::job::read_chunk(&mut stdin)));
    }
}

/// Returns the pod's last answer, or none if it has gone. An error is one of printing.
fn print_output(
    socket: &UnixStream,
    mut outputs: [Box<dyn Write + Send>; 2],
    want: &mpsc::Sender<()>,
) -> io::Result<Option<Answer>> {
    loop {
        match receive(socket) {
            Ok(Answer::Output(stream, data)) => outputs[stream as usize].write_all(&data)?,
            Ok(Answer::WantStdin) => _ = want.send(()),
            last => return Ok(last.ok()),
        }
    }
}
