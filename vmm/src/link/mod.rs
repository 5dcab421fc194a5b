//! The connection to one guest's agent, and the judge of whether that guest is alive.

pub(crate) mod arguments;
pub(crate) mod console;
pub(crate) mod kernel_log;
pub(crate) mod plugin;
pub(crate) mod qemu;
pub(crate) mod source_lines;

use std::collections::BTreeMap;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant, UNIX_EPOCH};

use cxlpod_protocol::{Failure, HEARTBEAT, JobId, Mapping, Output, Report, Request, Unkept};
use parking_lot::Mutex;

use crate::base::error::{BootError, Context, Error, Result};
use crate::base::event::{self, Event, TICK};
use crate::base::panics;
use crate::base::stop::Stop;
use crate::base::threads::Kind;
use kernel_log::KernelLog;

/// What a job hears from a guest: its place among the job's guests, and nothing if it has failed.
pub(crate) type JobNews = (usize, Option<Output>);

/// Setting up and shutting down may take this many times as long as a guest may be silent.
const ANSWER_TIMEOUT_FACTOR: u32 = 4;

/// A guest may send any number, and whoever wants them takes them every tick.
const MAX_MAPPINGS: usize = 4096;

pub(crate) struct Link {
    /// "node 2", or "the carrier".
    name: String,
    pub log: KernelLog,
    timeout: Duration,
    socket: UnixStream,
    sending: Mutex<()>,
    state: Mutex<State>,
    /// Set when the guest has answered or ended.
    changed: Event,
}

#[derive(Default)]
struct State {
    /// The answer to setting up or shutting down.
    answer: Option<Result<(), Failure>>,
    /// How the guest ended, to follow its name.
    end: Option<String>,
    /// For how long the guest may be silent, unless it is booting or paused.
    silence_limit: Option<Duration>,
    /// How many have an [`Excuse`] for it, and when the last one ended.
    excuses: usize,
    excused_at: Option<Instant>,
    jobs: BTreeMap<JobId, (usize, SyncSender<JobNews>)>,
    mappings: Vec<Mapping>,
    unkept: Option<Unkept>,
}

/// While this lasts, no clock runs against a guest: a debugger or a dump holds it.
pub(crate) struct Excuse(Arc<Link>);

impl Drop for Excuse {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.excuses -= 1;
        state.excused_at = Some(Instant::now());
    }
}

impl Link {
    /// Returns the link and the guest's end of it. A send that takes `timeout` means a hang.
    pub fn open(name: String, timeout: Duration) -> Result<(Arc<Self>, UnixStream)> {
        let sockets = UnixStream::pair().and_then(|(ours, theirs)| {
            ours.set_read_timeout(Some(HEARTBEAT))?;
            ours.set_write_timeout(Some(timeout))?;
            Ok((ours, theirs))
        });
        let (socket, theirs) = sockets.during("make a socket")?;
        let link = Arc::new(Self {
            name,
            log: KernelLog::default(),
            timeout,
            socket,
            sending: Mutex::default(),
            state: Mutex::default(),
            changed: Event::default(),
        });
        let listener = link.clone();
        Kind::Stream.spawn(format!("{} link", link.name), move || {
            let Some(Err(error)) = listener.end_on_panic(|| listener.listen()) else {
                return;
            };
            listener.end(match error.kind() {
                ErrorKind::TimedOut => format!("hung: {error}"),
                ErrorKind::InvalidData => format!("sent nonsense: {error}"),
                _ => "stopped".to_owned(),
            });
        })?;
        Ok((link, theirs))
    }

    fn listen(&self) -> io::Result<std::convert::Infallible> {
        let mut stream = BufReader::with_capacity(64 << 10, self);
        loop {
            let answer = match cxlpod_protocol::receive(&mut stream)? {
                Report::Heartbeat => {
                    // Whoever is sending may wait for the guest, and the guest for this thread.
                    if let Some(_turn) = self.sending.try_lock() {
                        self.send_in_turn(&time());
                    }
                    continue;
                }
                Report::Mapped(mapping) => {
                    let mappings = &mut self.state.lock().mappings;
                    if mappings.len() < MAX_MAPPINGS
                        && mapping.path.len() <= libc::PATH_MAX as usize
                    {
                        mappings.push(mapping);
                    }
                    continue;
                }
                Report::Unkept(unkept) => {
                    self.state.lock().unkept = Some(unkept);
                    continue;
                }
                Report::Done => Ok(()),
                Report::Failed(failure) => Err(failure),
                Report::Job(id, output) => {
                    let job = self.state.lock().jobs.get(&id).cloned();
                    if let Some((place, events)) = job {
                        // A guest that ignores its window waits here. The job may be over.
                        let _ = events.send((place, Some(output)));
                    }
                    continue;
                }
            };
            self.state.lock().answer = Some(answer);
            self.changed.set();
        }
    }

    /// Gives the guest up, unless it has ended already, and tells all who wait for it.
    pub fn end(&self, how: String) {
        let jobs = {
            let mut state = self.state.lock();
            state.end.get_or_insert_with(|| {
                tracing::debug!("{} {how}", self.name);
                how
            });
            std::mem::take(&mut state.jobs)
        };
        self.changed.set();
        // This wakes our own reader and any sender. It fails if the other end has closed.
        let _ = self.socket.shutdown(Shutdown::Both);
        for (place, events) in jobs.into_values() {
            // A job that is too busy to hear it asks `failure` in due course.
            let _ = events.try_send((place, None));
        }
    }

    /// Runs `body`, which serves this guest. If it panics, the guest is given up, and no other.
    pub fn end_on_panic<T>(&self, body: impl FnOnce() -> T) -> Option<T> {
        let end = |message| {
            let thread = std::thread::current();
            let name = thread.name().unwrap_or_default();
            self.end(format!(
                "was stopped by a fault in cxlpod, on the thread \"{name}\": {message}"
            ));
        };
        panics::catch(body).map_err(end).ok()
    }

    /// The code that the guest's programs have mapped since the last call, the oldest first.
    pub fn take_mappings(&self) -> Vec<Mapping> {
        std::mem::take(&mut self.state.lock().mappings)
    }

    /// What the guest has found in the private layer of the current folder, as it shut down.
    pub fn take_unkept(&self) -> Option<Unkept> {
        self.state.lock().unkept.take()
    }

    pub fn has_ended(&self) -> bool {
        self.state.lock().end.is_some()
    }

    pub fn limit_silence(&self, limit: Option<Duration>) {
        self.state.lock().silence_limit = limit;
    }

    pub fn excuse(self: &Arc<Self>) -> Excuse {
        self.state.lock().excuses += 1;
        Excuse(self.clone())
    }

    /// Whether the guest has had an [`Excuse`] in the last `time`.
    pub fn was_excused_within(&self, time: Duration) -> bool {
        let state = self.state.lock();
        state.excuses > 0 || state.excused_at.is_some_and(|at| at.elapsed() < time)
    }

    pub fn has_panicked(&self) -> bool {
        self.has_ended() && self.log.text().contains("Kernel panic")
    }

    /// How the guest has ended, if it has, to follow its name.
    pub fn ending(&self) -> Option<String> {
        let how = self.state.lock().end.clone()?;
        Some(if self.has_panicked() {
            "panicked".to_owned()
        } else {
            how
        })
    }

    /// The same as an error, with the end of its kernel's log.
    pub fn failure(&self) -> Option<Error> {
        let (name, how, log) = (&self.name, self.ending()?, self.log.explained());
        Some(Error::Guest(match log.is_empty() {
            true => format!("{name} {how}"),
            false => format!("{name} {how}. Its kernel log ends:{log}"),
        }))
    }

    /// What its kernel has warned of, if anything.
    pub fn warnings(&self) -> Option<String> {
        let (name, log) = (&self.name, self.log.explained());
        (!log.is_empty()).then(|| format!("{name}'s kernel warned:{log}"))
    }

    pub fn send(&self, request: &Request) {
        let _turn = self.sending.lock();
        self.send_in_turn(request);
    }

    /// Brings the guest's clock up to ours, as each of its heartbeats does.
    pub fn tell_time(&self) {
        self.send(&time());
    }

    fn send_in_turn(&self, request: &Request) {
        match cxlpod_protocol::send(self, request) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.end("hung".to_owned()),
            // The reader finds out why, after it has had the guest's last words.
            Ok(()) | Err(_) => {}
        }
    }

    /// Sends a request that has an [answer](Self::answer).
    pub fn ask(&self, request: &Request) {
        self.state.lock().answer = None;
        self.send(request);
    }

    /// Waits for the guest to have done what it was [asked](Self::ask). Heartbeats do not show that
    /// it ever will, so it has hung if `progress` stands still for too long.
    pub fn answer(&self, stop: &Stop, progress: impl Fn() -> u64) -> Result<()> {
        self.await_answer(stop, progress)
            .map_err(|failure| failure.error)
    }

    /// The [answer](Self::answer) to [`Request::SetUp`], whose error tells whether DPC is to blame.
    pub fn await_set_up(&self, stop: &Stop) -> Result<(), BootError> {
        self.await_answer(stop, || 0)
    }

    fn await_answer(&self, stop: &Stop, progress: impl Fn() -> u64) -> Result<(), BootError> {
        let limit = ANSWER_TIMEOUT_FACTOR * self.timeout;
        let (mut seen, mut idle) = (progress(), Duration::ZERO);
        loop {
            let now = progress();
            if std::mem::replace(&mut seen, now) != now || self.was_excused_within(2 * TICK) {
                idle = Duration::ZERO;
            }
            if idle > limit {
                self.end(format!("hung: it gave no answer in {limit:?}"));
            }
            self.changed.clear();
            // A guest may end just after it has answered, so the end is looked at first.
            let ended = self.failure();
            let answer = self.state.lock().answer.clone();
            if let Some(answer) = answer {
                return answer.map_err(|failure| self.explain(&failure));
            }
            if let Some(error) = ended.or(stop.check().err()) {
                return Err(error.into());
            }
            // Counting the ticks, and not the clock, leaves out any time spent under Ctrl-Z.
            if !event::wait(&[self.changed.source(), stop.source()], TICK) {
                idle += TICK;
            }
        }
    }

    /// The agent's words, without the control characters that could drive a terminal, and the log.
    fn explain(&self, failure: &Failure) -> BootError {
        let with_log = |text: &str| text.replace(char::is_control, " ") + &self.log.text();
        BootError {
            error: Error::Guest(format!("{}: {}", self.name, with_log(&failure.to_string()))),
            dpc_problem: match failure {
                Failure::LoadDpc(reason) => Some(with_log(reason)),
                Failure::Other(_) => None,
            },
        }
    }

    /// Waits for the guest to end, for `limit` at most.
    pub fn await_end(&self, limit: Duration) {
        let started = Instant::now();
        loop {
            self.changed.clear();
            if self.has_ended() || started.elapsed() >= limit {
                return;
            }
            event::wait(&[self.changed.source()], TICK);
        }
    }

    /// Passes what the guest says about job `id` to `events`, or with none, stops doing so.
    pub fn route(&self, id: JobId, events: Option<(usize, SyncSender<JobNews>)>) {
        let jobs = &mut self.state.lock().jobs;
        match events {
            Some(events) => jobs.insert(id, events),
            None => jobs.remove(&id),
        };
    }
}

fn time() -> Request {
    Request::Time(UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64)
}

impl Read for &Link {
    /// Counting the timeouts, and not the clock, leaves out any time spent under Ctrl-Z.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut silence = Duration::ZERO;
        loop {
            match (&self.socket).read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => silence += HEARTBEAT,
                read => return read,
            }
            let is_watched = !self.was_excused_within(HEARTBEAT);
            match self.state.lock().silence_limit.filter(|_| is_watched) {
                None => silence = Duration::ZERO,
                Some(limit) if silence < limit => {}
                Some(_) => {
                    let message = format!("it was silent for {silence:?}");
                    return Err(io::Error::new(ErrorKind::TimedOut, message));
                }
            }
        }
    }
}

impl Write for &Link {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        loop {
            match (&self.socket).write(data) {
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock
                        && self.was_excused_within(self.timeout) => {}
                written => return written,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open() -> (Arc<Link>, UnixStream) {
        Link::open("node 3".into(), Duration::from_secs(60)).unwrap()
    }

    #[test]
    fn only_the_kind_of_a_failure_blames_dpc() {
        for (failure, problem) in [
            (Failure::LoadDpc("no\x1bway".into()), Some("no way")),
            (Failure::Other("cannot load DPC: no way".into()), None),
        ] {
            let (link, agent) = open();
            cxlpod_protocol::send(&agent, &Report::Failed(failure)).unwrap();
            let failure = link.await_set_up(&Stop::default()).unwrap_err();
            assert_eq!(failure.dpc_problem.as_deref(), problem);
            let said = "node 3: cannot load DPC: no way";
            assert!(matches!(failure.error, Error::Guest(it) if it == said));
        }
    }

    #[test]
    fn a_panic_on_a_guests_thread_ends_it_with_the_threads_name() {
        let (link, _agent) = open();
        let (thread, shared) = (
            std::thread::Builder::new().name("n3 vcpu0".into()),
            link.clone(),
        );
        let thread = thread.spawn(move || shared.end_on_panic(|| panic!("no such register")));
        thread.unwrap().join().unwrap();
        assert_eq!(
            link.failure().unwrap().to_string(),
            "node 3 was stopped by a fault in cxlpod, on the thread \"n3 vcpu0\": no such register"
        );
    }

    #[test]
    fn a_panic_under_its_locks_does_not_keep_a_link_from_ending() {
        let (link, _agent) = open();
        let shared = link.clone();
        let thread = std::thread::spawn(move || {
            let _held = (shared.sending.lock(), shared.state.lock());
            panic!("a fault");
        });
        thread.join().unwrap_err();
        link.send(&Request::PowerOff);
        link.end("was stopped".into());
        assert_eq!(link.failure().unwrap().to_string(), "node 3 was stopped");
    }
}
