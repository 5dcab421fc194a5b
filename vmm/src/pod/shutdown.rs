//! Winding a pod up.

use std::path::PathBuf;

use cxlpod_protocol::{Request, Unkept};
use cxlpod_virtio_fs_dpc::dpc::{Dpc, Unwritten};

use super::host_changes::LOST;
use super::members::fault_of;
use super::{GRACE, Pod};
use crate::base::error::{Context, Error, Result};
use crate::base::stop::Stop;
use crate::link::plugin::Plugin;

const MAX_PATH_SHOWN: usize = 200;

impl Pod {
    /// Ends every program, writes all dirty data to the store, and powers the nodes off. What a
    /// failed node had written under DPC is taken from its RAM. It fails if any data is not
    /// in the store, as after a write to a file that the host had deleted.
    ///
    /// Returns warnings: those of the nodes' kernels, clashes with the host's edits, and, if the
    /// pod is [to say so](crate::Software::warns_of_unkept_files), files that end with the nodes.
    pub fn shut_down(self) -> Result<Vec<String>, Error> {
        self.wind_up()
    }

    /// As [`shut_down`](Self::shut_down), while other threads may still refer to the pod.
    pub(crate) fn wind_up(&self) -> Result<Vec<String>> {
        let (members, fabric) = (&self.members, &self.members.fabric);
        members.end_debugging();
        let _turn = fabric.extras.turn.lock();
        tracing::debug!("shutting down");
        let nodes = 0..members.count();
        // This fails for all that are not paused.
        nodes.clone().for_each(|node| _ = members.resume(node));
        let mut links: Vec<_> = nodes.map(|node| members.link(node)).collect();
        links.retain(|link| !link.has_ended());
        links.iter().for_each(|link| link.ask(&Request::ShutDown));

        // A node serves its peers until the last has written back, and so powers off only then.
        let progress = || {
            members.supervise();
            fabric.store.counters().written_bytes
        };
        let answers = links
            .iter()
            .map(|link| link.answer(&Stop::default(), progress));
        let answered = answers.fold(Ok(()), Result::and);
        members.supervise_now();
        links.retain(|link| !link.has_ended());
        let mut warnings: Vec<_> = members.past_warnings().collect();
        warnings.extend(links.iter().filter_map(|link| link.warnings()));
        links.iter().for_each(|link| link.send(&Request::PowerOff));
        links.iter().for_each(|link| link.await_end(GRACE));
        members.stop_all();

        let unwritten = fabric.dpc.as_deref().map(Dpc::flush).unwrap_or_default();
        tracing::debug!(unwritten = unwritten.len(), "the nodes are off");
        warnings.extend(self.take_clashes());
        warnings.extend(self.unkept_files());
        let lost = fabric.dpc.as_deref().map(Dpc::losses).unwrap_or_default();
        let written = check_written(&unwritten, &lost).and(fabric.extras.sync());
        let recorded = fabric.dpc.as_deref().map_or(Ok(()), Dpc::end_recording);
        let written = written.and(recorded.during("write all of --record-trace"));
        let fault = fabric.dpc.as_deref().and_then(fault_of);
        let written = written.and(fault.map_or(Ok(()), |fault| Err(Error::Host(fault))));
        let news = fabric
            .extras
            .plugin
            .as_deref()
            .map(Plugin::news)
            .transpose();
        let notes = news.map(|news| warnings.extend(news.unwrap_or_default().notes));
        written.and(answered).and(notes).map(|()| warnings)
    }

    /// One line, about the lowest node that has any.
    fn unkept_files(&self) -> Option<String> {
        let members = &self.members;
        let nodes =
            (0..members.count()).filter(|_| members.fabric.config.software.warns_of_unkept_files);
        let mut found = nodes.filter_map(|node| Some((node, members.link(node).take_unkept()?)));
        let (node, Unkept { first, others }) = found.next()?;
        let first = String::from_utf8_lossy(&first);
        let first: String = first
            .replace(char::is_control, "?")
            .chars()
            .take(MAX_PATH_SHOWN)
            .collect();
        let others = match others {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        Some(format!(
            "node {node}'s changes to the current folder were not kept ({first}{others}): add \
             `--share .` to keep them, or write to /results and add --collect DIR"
        ))
    }
}

fn check_written(unwritten: &[Unwritten], lost: &[PathBuf]) -> Result<()> {
    let line = |file: &Unwritten| format!("\n  {}: {}", file.path.display(), file.cause);
    let lost = (lost.iter()).map(|file| format!("\n  {}: {LOST}", file.display()));
    match unwritten.iter().map(line).chain(lost).collect::<String>() {
        files if files.is_empty() => Ok(()),
        files => Err(Error::Host(format!(
            "data could not be written to the store:{files}"
        ))),
    }
}
