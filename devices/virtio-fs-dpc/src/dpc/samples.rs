//! The nodes' reports of the pages that they use: votes on their owners, and a trace.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};

use cxlpod_directory::{FileId, NodeId, PAGE_SIZE};

use super::{Dpc, wire};

/// About 2 GiB of text.
const MAX_ROWS: u64 = 100_000_000;

/// Each stretch of a file of this many pages gets addresses when it is first used.
const REGION: u32 = 1 << 14;
const MAX_REGIONS: usize = 1 << 20;

/// A trace in the simulator's text form.
pub(super) struct Trace {
    /// Or why it has stopped.
    out: io::Result<BufWriter<Box<dyn Write + Send>>>,
    regions: HashMap<(FileId, u32), u64>,
    rows: u64,
}

impl Trace {
    fn add(&mut self, node: NodeId, file: FileId, index: u32, op: char) {
        let Ok(out) = &mut self.out else { return };
        let next = self.regions.len() as u64;
        let region = *self.regions.entry((file, index / REGION)).or_insert(next);
        let address = (region * u64::from(REGION) + u64::from(index % REGION)) * PAGE_SIZE;
        self.rows += 1;
        let written = match self.rows <= MAX_ROWS && self.regions.len() <= MAX_REGIONS {
            true => writeln!(out, "{},0,{op},{address:#x},0", node.index()),
            false => Err(io::Error::other(format!(
                "a trace has at most {MAX_ROWS} accesses, to {MAX_REGIONS} files"
            ))),
        };
        if let Err(cause) = written {
            self.out = Err(cause);
        }
    }
}

impl Dpc {
    /// Writes a row to `out` for each page that a node reports. [`Policy::samples`](super::Policy)
    /// makes them do that.
    pub fn record(&self, out: Box<dyn Write + Send>) {
        let mut out = BufWriter::new(out);
        let out = writeln!(out, "host,core,op,address,gap").map(|()| out);
        let (regions, rows) = Default::default();
        *self.trace.lock().unwrap() = Some(Trace { out, regions, rows });
    }

    /// Ends the trace, if there is one, and says whether it is whole.
    pub fn end_recording(&self) -> io::Result<()> {
        let trace = self.trace.lock().unwrap().take();
        trace.map_or(Ok(()), |trace| trace.out?.flush())
    }

    pub(super) fn used(&self, node: NodeId, samples: &[wire::Sample]) {
        let mut trace = self.trace.lock().unwrap();
        let mut rows = Vec::new();
        // Samples are in order. What lies before this page has had its vote.
        let mut next = (0, 0);
        // In pieces, so that other nodes' requests come between.
        for samples in samples.chunks(64) {
            self.with(|state| {
                let activity = &mut state.activity[node.index()];
                for sample in samples {
                    let end = (
                        sample.file,
                        sample.index.saturating_add(sample.count.into()),
                    );
                    let start = next.max((sample.file, sample.index));
                    if start >= end {
                        continue;
                    }
                    next = end;
                    let (id, run) = (FileId(sample.file), (start.1, end.1 - start.1));
                    let op = if sample.written == 0 { 'R' } else { 'W' };
                    state.directory.used(node, id, run, |index, is_local| {
                        activity.sampled += 1;
                        activity.sampled_local += u64::from(is_local);
                        rows.extend(trace.is_some().then_some((id, index, op)));
                    });
                }
            });
            if let Some(trace) = &mut *trace {
                rows.drain(..)
                    .for_each(|(id, index, op)| trace.add(node, id, index, op));
            }
        }
    }
}
