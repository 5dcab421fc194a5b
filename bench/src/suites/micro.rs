//! The `micro` suite: fio's matrix, and what fio cannot measure or cannot measure finely enough.

use std::io;

use super::fio;
use crate::data::Data;
use crate::error::Result;
use crate::rig::Rig;
use crate::stage::Stage;
use crate::tools::FIO;
use crate::units::MIB;

pub const OWNER: usize = 0;
pub const READER: usize = 1;

pub const FIRST_READ: &str = "first sequential read of a file that a peer has cached";
pub const LOCAL_HIT: &str = "4 KiB read of a local page";
pub const PEER_HIT: &str = "4 KiB read of a mapped peer page";
pub const STAT: &str = "warm stat";
pub const OPEN: &str = "warm open and close";
pub const NEW_FILE: &str = "sequential 128 KiB write of a new file, and close";
pub const WRITE_MISS: &str = "4 KiB write miss";
pub const EVICTION: &str = "eviction of a page that only this node has";
pub const SPARSE: &str = "100 random 4 KiB reads of 256 MiB that a peer has cached";
pub const DENSE: &str = "1,024 random 4 KiB reads of 4 MiB that a peer has cached";

/// A file that a peer has cached, and how many of its pages are read at random.
struct Scattered {
    file: &'static str,
    bytes: u64,
    reads: u32,
}

const DENSE_READS: Scattered = Scattered {
    file: "micro/dense",
    bytes: 4 * MIB,
    reads: 1024,
};
const SPARSE_READS: Scattered = Scattered {
    file: "micro/sparse",
    bytes: 256 * MIB,
    reads: 100,
};

/// Each case, with how it writes and to which file. A mapped file gets no patches, so those come last.
pub const WRITE_HITS: [(&str, &str); 4] = [
    ("4 KiB write to a local page", "pwrite /dpc/micro/written"),
    ("4 KiB write to a peer's page", "pwrite /dpc/micro/lent"),
    ("write fault on a local page", "mmap /dpc/micro/written"),
    ("write fault on a peer's page", "mmap /dpc/micro/lent"),
];

const BYTES: u64 = 64 * MIB;
const MEBIBYTES: f64 = (BYTES / MIB) as f64;

/// The same case while DPC waits for interrupts.
pub fn not_polling(case: &str) -> String {
    format!("{case}, with no polling")
}

pub fn fill(data: &Data, quick: bool) -> io::Result<()> {
    data.make_file("micro/own", BYTES)?;
    data.make_file("micro/peers", BYTES)?;
    data.make_file("micro/written", 4 * MIB)?;
    data.make_file("micro/lent", 4 * MIB)?;
    for Scattered { file, bytes, .. } in [DENSE_READS, SPARSE_READS] {
        data.make_file(file, bytes)?;
    }
    fio::fill(data, quick)
}

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let rig = stage.boot()?;
    rig.touch_memory(stage.options.pod.memory)?;
    reads(stage, &rig)?;
    DENSE_READS.measure(stage, &rig, DENSE)?;
    SPARSE_READS.measure(stage, &rig, SPARSE)?;
    beside_tmpfs(stage, &rig, STAT, "names stat /dpc/micro/own")?;
    beside_tmpfs(stage, &rig, OPEN, "names open /dpc/micro/own")?;
    writes(stage, &rig)?;
    rig.without_polling(|| {
        // Not the dense case: its reader has learnt by now to map the whole file.
        SPARSE_READS.measure(stage, &rig, &not_polling(SPARSE))?;
        write_miss(stage, &rig, &not_polling(WRITE_MISS))
    })?;
    if stage.has("fio's matrix", &[FIO]) {
        rig.forget("/dpc/micro")?;
        // A node's first large reads are slower, and `per-node` has made more of them by now.
        rig.workload::<0>(READER, "read-share /dpc/fio 0 1")?;
        for engine in fio::ENGINES {
            fio::measure(stage, &rig, engine, "read")?;
            fio::measure(stage, &rig, engine, "write")?;
        }
    }
    rig.shut_down()
}

fn reads(stage: &mut Stage<'_>, rig: &Rig) -> Result<()> {
    // The reader's own file also warms up the code that the other is timed with.
    rig.workload::<1>(READER, "scan /dpc/micro/own")?;
    rig.workload::<1>(OWNER, "scan /dpc/micro/peers")?;
    let [seconds] = stage.counting(rig, FIRST_READ, || {
        rig.workload(READER, "scan /dpc/micro/peers")
    })?;
    stage.record(FIRST_READ, "bandwidth", "MiB/s", MEBIBYTES / seconds);

    let mut record = |case, seconds: f64| stage.record(case, "latency", "us", seconds * 1e6);
    let [local, peer] = rig.workload(READER, "random-reads /dpc/micro/own /dpc/micro/peers")?;
    record(LOCAL_HIT, local);
    record(PEER_HIT, peer);
    for (case, node, file) in [
        (EVICTION, READER, "own"),
        ("eviction of a page that a peer has read", OWNER, "peers"),
    ] {
        // A system with no cache prints nothing.
        let seconds = rig.sh(
            node,
            &format!("{} evict /dpc/micro/{file}", crate::rig::WORKLOAD),
        )?;
        seconds
            .trim()
            .parse()
            .into_iter()
            .for_each(|seconds| record(case, seconds));
    }
    Ok(())
}

impl Scattered {
    fn measure(self, stage: &mut Stage<'_>, rig: &Rig, case: &str) -> Result<()> {
        let Self { file, reads, .. } = self;
        rig.forget("/dpc/micro")?;
        rig.workload::<0>(OWNER, &format!("read-share /dpc/{file} 0 1"))?;
        let workload = format!("scattered-reads /dpc/{file} {reads}");
        let ([seconds], cost) = rig.with_cost(|| rig.workload(READER, &workload))?;
        stage.record(case, "latency", "us", seconds * 1e6);
        stage.record_requests(case, cost, reads.into());
        rig.forget("/dpc/micro")
    }
}

/// The host's speed changes from one trial to the next, but not between turns of 2 ms. So systems
/// that differ little are compared by what each takes beside tmpfs.
fn beside_tmpfs(stage: &mut Stage<'_>, rig: &Rig, case: &str, workload: &str) -> Result<()> {
    let [ours, tmpfs] = rig.workload(READER, workload)?;
    stage.record(case, "latency", "us", ours * 1e6);
    stage.record(case, "time", "× tmpfs", ours / tmpfs);
    Ok(())
}

fn write_miss(stage: &mut Stage<'_>, rig: &Rig, case: &str) -> Result<()> {
    let overwrite = || rig.workload(READER, "overwrite /dpc/micro/written");
    let [seconds] = stage.counting(rig, case, overwrite)?;
    stage.record(case, "latency", "us", seconds * 1e6);
    Ok(())
}

fn writes(stage: &mut Stage<'_>, rig: &Rig) -> Result<()> {
    write_miss(stage, rig, WRITE_MISS)?;
    rig.workload::<0>(OWNER, "read-share /dpc/micro/lent 0 1")?;
    for (case, arguments) in WRITE_HITS {
        beside_tmpfs(stage, rig, case, &format!("write-hits {arguments}"))?;
    }

    let write = format!("write-new /dpc/micro/new {BYTES}");
    let [seconds] = stage.counting(rig, NEW_FILE, || rig.workload(READER, &write))?;
    stage.record(NEW_FILE, "bandwidth", "MiB/s", MEBIBYTES / seconds);
    Ok(())
}
