//! A job under way. Its input and its output each have a thread, so that whoever waits for it is
//! never stuck in the user's pipes.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;

use cxlpod_protocol::{
    CHUNK, Command, Input, JobId, Output, Request, Status, Stdin, Stream, WINDOW, WindowSize,
};

use super::barrier::Barrier;
use super::output::Merger;
use super::{Job, Outcome, Terminal};
use crate::base::error::{Context, Error, Result};
use crate::base::stop::POLL;
use crate::base::threads::Kind;
use crate::config::not_started;
use crate::link::{Event, Link};

/// One of the guests that run a job.
pub(crate) struct Guest {
    pub node: usize,
    pub link: Arc<Link>,
    pub environment: Vec<(OsString, OsString)>,
}

/// What becomes of a job when one of its guests fails.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OnFailure {
    /// The job fails.
    End,
    /// The job's errors say so, the guest's status is the error's, and the others go on.
    GoOn,
}

/// The guests of one job, by their place in it.
#[derive(Clone)]
struct Party {
    id: JobId,
    links: Vec<Arc<Link>>,
    on_failure: OnFailure,
}

impl Party {
    fn tell(&self, place: usize, input: Input) {
        self.links[place].send(&Request::Job(self.id, input));
    }

    fn tell_all(&self, input: &Input) {
        (0..self.links.len()).for_each(|place| self.tell(place, input.clone()));
    }

    /// A failure that ends the job.
    fn failure(&self) -> Option<Error> {
        let links = self
            .links
            .iter()
            .filter(|_| self.on_failure == OnFailure::End);
        links.filter_map(|link| link.failure()).next()
    }
}

pub(crate) struct Running {
    party: Party,
    result: Receiver<Result<Vec<Status>>>,
    /// The user's terminal, and the size that the guest has been told.
    terminal: Option<(Terminal, WindowSize)>,
}

impl Running {
    pub fn start(
        job: Job,
        guests: Vec<Guest>,
        folder: OsString,
        on_failure: OnFailure,
    ) -> Result<Self> {
        static NEXT_ID: AtomicU32 = AtomicU32::new(1);
        let party = Party {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            links: guests.iter().map(|guest| guest.link.clone()).collect(),
            on_failure,
        };
        let nodes: Vec<_> = guests.iter().map(|guest| guest.node).collect();
        tracing::debug!(job = party.id, ?nodes, ?job.command, "starting a job");
        // Room for a window of output and of acknowledgements, and for the rest.
        let (events, inbox) = mpsc::sync_channel(guests.len() * 4 * WINDOW);
        let (credit, credits) = mpsc::sync_channel(WINDOW);
        let (finished, result) = mpsc::channel();
        let collector = Collector {
            party: party.clone(),
            program: job.program()?.clone(),
            outputs: [job.stdout, job.stderr].map(|sink| Some(Merger::new(sink, &nodes))),
            barrier: Barrier::new(nodes.len()),
            statuses: vec![None; nodes.len()],
            nodes,
            credit,
        };
        let stdin = job.stdin.filter(|_| guests.len() == 1);
        let terminal = job.terminal.filter(|_| stdin.is_some());
        let terminal = terminal.map(|terminal| (terminal.clone(), terminal.size()));

        let arguments: Vec<_> = job.command.into_iter().map(OsString::into_vec).collect();
        for (place, guest) in guests.into_iter().enumerate() {
            let kind = terminal
                .iter()
                .map(|(terminal, _)| ("TERM".into(), terminal.kind().into()));
            let environment = guest.environment.into_iter().chain(kind);
            let environment = environment.chain(job.environment.clone());
            let command = Command {
                arguments: arguments.clone(),
                environment: environment
                    .map(|(k, v)| (k.into_vec(), v.into_vec()))
                    .collect(),
                folder: folder.clone().into_vec(),
                stdin: match (&terminal, &stdin) {
                    (Some((_, size)), _) => Stdin::Terminal(*size),
                    (None, Some(_)) => Stdin::Pipe,
                    (None, None) => Stdin::Null,
                },
            };
            guest.link.route(party.id, Some((place, events.clone())));
            guest.link.tell_time();
            guest.link.send(&Request::Start(party.id, command));
        }
        let running = Self {
            party,
            result,
            terminal,
        };
        Kind::Stream.spawn("job output".into(), move || {
            // Nobody waits for a job that was given up.
            let _ = finished.send(collector.run(&inbox));
        })?;
        if let Some(stdin) = stdin {
            let party = running.party.clone();
            let thread = std::thread::Builder::new().name("job input".into());
            let thread = thread.spawn(move || forward(stdin, &party, &credits));
            thread.during("start a thread")?;
        }
        Ok(running)
    }

    /// Signals the command's process group in each guest.
    pub fn signal(&self, signal: i32) {
        tracing::trace!(job = self.party.id, signal, "signalling a job");
        self.party.tell_all(&Input::Signal(signal));
    }

    /// Gives each guest's status if the job ends within `limit`.
    pub fn wait(&mut self, limit: Duration) -> Result<Option<Vec<Status>>> {
        if let Some((terminal, told)) = &mut self.terminal
            && *told != terminal.size()
        {
            *told = terminal.size();
            self.party.tell_all(&Input::Resize(*told));
        }
        match self.result.recv_timeout(limit) {
            Err(RecvTimeoutError::Timeout) => self.party.failure().map_or(Ok(None), Err),
            result => result.during("collect the command's output")?.map(Some),
        }
    }

    /// What the statuses from [`wait`](Self::wait) amount to.
    pub fn outcome(&self, statuses: Vec<Status>) -> Outcome {
        let codes: Vec<_> = statuses.into_iter().map(Status::code).collect();
        let is_lost = |(link, &code): (&Arc<Link>, _)| {
            link.failure().is_some_and(|it| it.exit_code() == code)
        };
        match self.party.links.iter().zip(&codes).any(is_lost) {
            true => Outcome::NodeFailed(codes),
            false => Outcome::Exited(codes),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.signal(libc::SIGKILL);
        for link in &self.party.links {
            link.route(self.party.id, None);
        }
    }
}

/// Sends a window of input, and one more chunk for each that is acknowledged.
fn forward(mut stdin: impl Read, party: &Party, credits: &Receiver<()>) {
    for () in std::iter::repeat_n((), WINDOW).chain(credits) {
        let chunk = read_chunk(&mut stdin);
        let is_end = chunk.is_empty();
        party.tell(0, Input::Stdin(chunk));
        if is_end {
            return;
        }
    }
}

/// The next chunk of input. It is empty at the end, which an error is too.
pub(crate) fn read_chunk(stdin: &mut impl Read) -> Vec<u8> {
    let mut chunk = vec![0; CHUNK];
    loop {
        match stdin.read(&mut chunk) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            read => {
                chunk.truncate(read.unwrap_or(0));
                return chunk;
            }
        }
    }
}

struct Collector {
    party: Party,
    program: OsString,
    nodes: Vec<usize>,
    /// By [`Stream`], while somebody reads it.
    outputs: [Option<Merger>; 2],
    barrier: Barrier,
    statuses: Vec<Option<Status>>,
    credit: SyncSender<()>,
}

impl Collector {
    fn run(mut self, inbox: &Receiver<Event>) -> Result<Vec<Status>> {
        loop {
            if let Some(statuses) = self.statuses.iter().copied().collect() {
                return Ok(statuses);
            }
            match inbox.recv_timeout(10 * POLL) {
                Ok((place, Some(output))) => self.handle(place, output)?,
                Ok((place, None)) => self.mourn(place)?,
                // The word of a failure is dropped if the inbox is full.
                Err(waited) => {
                    (0..self.nodes.len()).try_for_each(|place| self.mourn(place))?;
                    if waited == RecvTimeoutError::Disconnected && self.statuses.contains(&None) {
                        return Err(Error::Stopped(libc::SIGKILL));
                    }
                }
            }
        }
    }

    /// Takes note of a guest's failure, if it has failed.
    fn mourn(&mut self, place: usize) -> Result<()> {
        self.party.failure().map_or(Ok(()), Err)?;
        match self.party.links[place].failure() {
            Some(failure) if self.statuses[place].is_none() => {
                self.handle(place, Output::Exited(Status::Code(failure.exit_code())))?;
                self.print(Stream::Err, |merger| merger.say(failure))
            }
            _ => Ok(()),
        }
    }

    fn handle(&mut self, place: usize, output: Output) -> Result<()> {
        match output {
            Output::Data(stream, data) => {
                self.print(stream, |merger| merger.write(place, &data))?;
                self.party.tell(place, Input::Acknowledge);
            }
            // More than a window of these is the guest's mistake.
            Output::Acknowledge => _ = self.credit.try_send(()),
            Output::Barrier => self.barrier.arrive(place),
            Output::Exited(status) => {
                let (job, node) = (self.party.id, self.nodes[place]);
                tracing::debug!(job, node, ?status, "a job has ended");
                for stream in [Stream::Out, Stream::Err] {
                    self.print(stream, |merger| merger.finish(place))?;
                }
                self.statuses[place] = Some(status);
                self.barrier.end(place);
            }
            Output::NotStarted(errno) => return Err(not_started(&self.program, errno)),
        }
        while let released @ [_, ..] = &self.barrier.release()[..] {
            for &(place, outcome) in released {
                let outcome = outcome.map_err(|gone| self.nodes[gone] as u32);
                self.party.tell(place, Input::Barrier(outcome));
            }
        }
        Ok(())
    }

    /// If the reader has gone, so does the command's pipe, and it gets `SIGPIPE` as it would here.
    fn print(
        &mut self,
        stream: Stream,
        print: impl FnOnce(&mut Merger) -> io::Result<()>,
    ) -> Result<()> {
        let output = &mut self.outputs[stream as usize];
        match output.as_mut().map_or(Ok(()), print) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                *output = None;
                self.party.tell_all(&Input::Close(stream));
                Ok(())
            }
            printed => printed.during("write the command's output"),
        }
    }
}
