//! The calls that wait for a round, and `fsync`, which begins with one.

use std::collections::BTreeMap;

use cxlpod_directory::{Debt, FileId, NodeId, RoundKind};
use cxlpod_wire::{AckIn, SYNC_ALL, SYNC_DATA, SYNC_VISIBLE};

use crate::calls::{Call, Event, Outcome, Setback};
use crate::{Errno, Io, Nodes, Server};

/// The call that has begun each file's round. A reload has none.
#[derive(Clone, Hash)]
pub(crate) struct Rounds<T>(BTreeMap<FileId, Call<T>>);

impl<T> Default for Rounds<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> Rounds<T> {
    pub fn hold(&mut self, call: Call<T>) {
        self.0.insert(call.file, call);
    }

    pub fn awaited(&self) -> impl Iterator<Item = FileId> {
        self.0.keys().copied()
    }
}

impl<N: Nodes> Server<N> {
    pub(crate) fn acknowledge(&mut self, node: NodeId, id: FileId, arg: AckIn) {
        if (self.directory).acknowledge(node, id, arg.round, arg.failed != 0) {
            self.fencing.note_paid(node, Debt::Round(id));
        }
    }

    /// Every node has answered.
    pub(crate) fn end_round(&mut self, id: FileId) {
        if self.directory.round_kind(id) == Some(RoundKind::Reload) {
            return self.begin_reload(id);
        }
        let succeeded = self.directory.end_round(id);
        if let Some(call) = self.rounds.0.remove(&id) {
            self.calls.resume(call, Event::RoundEnded(succeeded));
        }
        self.to_advance.insert(id);
    }

    /// The other writers name their dirty pages, those are written, and the file is made durable.
    /// `failed` gets a word if a writer has failed in its part.
    pub(crate) fn sync(
        &mut self,
        node: NodeId,
        id: FileId,
        level: u32,
        failed: &mut Vec<u32>,
        event: Event,
    ) -> Outcome<()> {
        match event {
            Event::Start if !matches!(level, SYNC_VISIBLE | SYNC_DATA | SYNC_ALL) => {
                return Err(Errno::INVAL.into());
            }
            Event::Start => {
                self.directory.sync(node, id)?;
                return Err(Setback::Round);
            }
            Event::RoundEnded(succeeded) => {
                failed.extend((!succeeded).then_some(1));
                return Err(Setback::WriteBack(id));
            }
            Event::WrittenBack(Ok(())) if level != SYNC_VISIBLE => {
                let data_only = level == SYNC_DATA;
                return Err(Setback::Order(Io::Sync { data_only }));
            }
            Event::WrittenBack(result) => result?,
            Event::Completed(_, report) => {
                report.result?;
                // A node that has failed meanwhile must hear of a power cut in its next life.
                if !self.directory.failed().contains(node) {
                    self.damage.report(node, id)?;
                }
            }
        }
        Ok(failed.is_empty().then_some(()).ok_or(Errno::IO)?)
    }
}
