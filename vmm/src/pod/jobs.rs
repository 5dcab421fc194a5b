//! Running one job in a pod.

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use cxlpod_protocol::{Request, Status, User};

use super::{GRACE, NodeState, Pod};
use crate::base::error::{Error, Result};
use crate::base::event::TICK;
use crate::base::stop::Stop;
use crate::job::{Guest, Job, OnFailure, Outcome, Running};

/// How long a service has to end after a signal. It may have a checkpoint to write.
const SERVICE_GRACE: Duration = Duration::from_secs(10);

/// All that is known of a job's end.
pub(super) struct Ending {
    pub outcome: Outcome,
    /// Each node's, unless one has outlasted `SIGKILL`.
    pub statuses: Vec<(usize, Status)>,
    pub first_failure: Option<(usize, Status)>,
}

impl Pod {
    /// Runs a job to its end. It fails if any node of the pod does meanwhile.
    pub fn run(&self, job: Job) -> Result<Outcome, Error> {
        let ending = self.run_with(job, OnFailure::End, &self.stop)?;
        self.keep_statuses([&ending]);
        Ok(ending.outcome)
    }

    /// Runs a job in a pod that stays up: on the nodes that are running unless it names others, with
    /// the host's files as they are now, and on to its end if some of them fail.
    pub(crate) fn exec(&self, mut job: Job, stop: &Stop) -> Result<Outcome> {
        let lacked =
            (job.folder.iter()).filter(|it| !self.view.shows(it) && **it != self.view.folder);
        let lacked = lacked.map(|folder| {
            let (folder, own) = (folder.display(), self.view.folder.display());
            format!(
                "the command starts in {own}, for only a pod with --share {folder} has this folder"
            )
        });
        for note in Vec::from_iter(lacked.chain(self.take_in_host_changes(stop))) {
            // A caller that has gone needs no warning.
            let _ = writeln!(job.stderr, "cxlpod: {note}");
        }
        let is_running = |&node: &usize| self.members.state(node) == NodeState::Running;
        let running: Vec<_> = (0..self.members.count()).filter(is_running).collect();
        job.on = job.on.or((!running.is_empty()).then_some(running));
        for node in job.nodes(self.members.count())? {
            if !is_running(&node) {
                return Err(self.members.refusal(node));
            }
            self.members.link(node).send(&Request::Refresh);
        }
        let ending = self.run_with(job, OnFailure::GoOn, stop)?;
        self.keep_statuses([&ending]);
        Ok(ending.outcome)
    }

    pub(super) fn keep_statuses<'a>(&self, endings: impl IntoIterator<Item = &'a Ending>) {
        let endings = endings
            .into_iter()
            .flat_map(|it| it.statuses.iter().map(move |end| (it, end)));
        let mut ends: Vec<_> = endings.collect();
        ends.sort_by_key(|(it, (_, status))| (status.code() != 0, it.first_failure.is_some()));
        let mut statuses = self.statuses.lock();
        ends.into_iter()
            .for_each(|(_, &(node, status))| statuses[node] = Some(status));
    }

    pub(super) fn run_with(&self, job: Job, on_failure: OnFailure, stop: &Stop) -> Result<Ending> {
        let (nodes, program) = (job.nodes(self.members.count())?, job.program()?.clone());
        let deadline = (job.timeout).and_then(|limit| Instant::now().checked_add(limit));
        let fail_fast = job.fail_fast;
        let grace = if job.is_service { SERVICE_GRACE } else { GRACE };
        let folder = self.folder_of(&job);
        let mut running = self.start(job, &nodes, on_failure)?;
        let (outcome, statuses) = loop {
            let ended = running.wait(TICK, &[stop.source(), self.stop.source()]);
            let ended = ended.map_err(|error| match error {
                Error::BadCommand { exit_code: 127, .. } => self.view.not_found(&program, &folder),
                error => error,
            });
            let failed = running.first_failure().filter(|_| fail_fast);
            let failed = failed.map(|(_, status)| Outcome::FailedFast(status.code()));
            if let Some(statuses) = ended? {
                // The pod's own stop also starts its shutdown, which may be what killed the job.
                let stopped = self.stop.signal().map(Outcome::Stopped).or(failed);
                break (
                    stopped.unwrap_or_else(|| running.outcome(&statuses)),
                    statuses,
                );
            }
            self.members.supervise();
            let mut failures =
                (0..self.members.count()).filter_map(|it| self.members.link(it).failure());
            if let Some(failure) = failures.next().filter(|_| on_failure == OnFailure::End) {
                return Err(failure);
            }
            let signal = stop.signal().or(self.stop.signal());
            let is_late = deadline.is_some_and(|deadline| deadline <= Instant::now());
            let timed_out = is_late.then_some(Outcome::TimedOut);
            if let Some(outcome) = signal.map(Outcome::Stopped).or(failed).or(timed_out) {
                break (
                    outcome,
                    end(&mut running, signal.unwrap_or(libc::SIGTERM), grace)?,
                );
            }
        };
        // The caller may go on to run what the job has built.
        self.members
            .fabric
            .dpc
            .iter()
            .for_each(|dpc| dpc.stop_writing());
        Ok(Ending {
            outcome,
            statuses: nodes.into_iter().zip(statuses).collect(),
            first_failure: running.first_failure(),
        })
    }

    fn folder_of(&self, job: &Job) -> PathBuf {
        let own = job.folder.as_ref().filter(|it| self.view.shows(it));
        own.unwrap_or(&self.view.folder).clone()
    }

    fn start(&self, job: Job, nodes: &[usize], on_failure: OnFailure) -> Result<Running> {
        let user = self.view.user(job.user.as_ref());
        if matches!(&user, Some(User::Named(name)) if name != b"root") {
            self.members.fabric.open_to_all();
        }
        let guests = nodes.iter().map(|&node| Guest {
            node,
            link: self.members.link(node),
            environment: self.view.environment(node, self.members.count()),
            user: user.clone(),
        });
        let folder = self.folder_of(&job);
        Running::start(job, guests.collect(), folder.into(), on_failure)
    }
}

/// Sends `signal`, and then kills what is left.
fn end(running: &mut Running, signal: i32, grace: Duration) -> Result<Vec<Status>> {
    for (signal, limit) in [(signal, grace), (libc::SIGKILL, GRACE)] {
        running.signal(signal);
        if let Some(statuses) = running.wait(limit, &[])? {
            return Ok(statuses);
        }
    }
    Ok(Vec::new())
}
