//! A trace of the pages that the nodes report as used.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};

use cxlpod_directory::{FileId, NodeId, PAGE_SIZE};
use cxlpod_server::Access;

use super::{Dpc, lock};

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
    fn add(&mut self, node: NodeId, access: Access) {
        let (file, index) = (access.file, access.index);
        let op = if access.is_write { 'W' } else { 'R' };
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
        *lock(&self.trace) = Some(Trace { out, regions, rows });
        self.with(|server| server.record());
    }

    /// Ends the trace, if there is one, and says whether it is whole.
    pub fn end_recording(&self) -> io::Result<()> {
        let trace = lock(&self.trace).take();
        trace.map_or(Ok(()), |trace| trace.out?.flush())
    }

    pub(super) fn add_to_trace(&self, node: NodeId, accesses: &[Access]) {
        if let Some(trace) = &mut *lock(&self.trace) {
            accesses.iter().for_each(|&access| trace.add(node, access));
        }
    }
}
