//! The paper's matrix, with fio.

use std::io;

use super::micro::{OWNER, READER};
use crate::data::Data;
use crate::error::{Error, Result};
use crate::rig::{Rig, WORKLOAD};
use crate::stage::Stage;
use crate::units::MIB;

pub const ENGINES: [&str; 2] = ["libaio", "mmap"];
pub const TESTS: [Test; 3] = [Test::Latency, Test::Bandwidth, Test::Iops];

/// Each with its file, and whether it is the second pass over that.
pub const SCENARIOS: [(&str, &str, bool); 4] = [
    ("CM", "cold", false),
    ("CM-R", "peers", false),
    ("CH-R", "peers", true),
    ("local hit", "cold", true),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Test {
    Latency,
    Bandwidth,
    Iops,
}

impl Test {
    pub fn metric(self) -> &'static str {
        match self {
            Self::Latency => "latency",
            Self::Bandwidth => "bandwidth",
            Self::Iops => "IOPS",
        }
    }

    pub fn case(self, engine: &str, direction: &str, scenario: &str) -> String {
        let pattern = match self {
            Self::Latency => "random 4 KiB",
            Self::Bandwidth => "sequential 128 KiB",
            Self::Iops => "random 4 KiB at depth 32",
        };
        format!("{engine} {direction}, {pattern}, {scenario}")
    }

    fn bytes(self, quick: bool) -> u64 {
        match (self, quick) {
            (Self::Bandwidth, _) => 96 * MIB,
            (_, true) => 4 * MIB,
            (_, false) => 32 * MIB,
        }
    }

    fn options(self, direction: &str, quick: bool) -> String {
        let (order, block, depth, jobs) = match self {
            Self::Latency => ("rand", "4k", 1, 1),
            Self::Bandwidth => ("", "128k", 32, jobs()),
            Self::Iops => ("rand", "4k", 32, jobs()),
        };
        let share = self.bytes(quick) / jobs as u64;
        format!(
            "--rw={order}{direction} --bs={block} --iodepth={depth} --numjobs={jobs} \
             --size={share} --offset_increment={share}"
        )
    }

    fn figure(self, report: &serde_json::Value) -> Option<(&'static str, f64)> {
        Some(match self {
            Self::Latency => ("us", report["lat_ns"]["mean"].as_f64()? / 1e3),
            Self::Bandwidth => ("MiB/s", report["bw_bytes"].as_f64()? / MIB as f64),
            Self::Iops => ("/s", report["iops"].as_f64()?),
        })
    }
}

/// What fio has printed.
pub struct Report(serde_json::Value);

impl Report {
    pub fn of(rig: &Rig, node: usize, arguments: &str) -> Result<Self> {
        let script = format!(
            "exec fio --output-format=json --thread --clocksource=clock_gettime --fallocate=none \
             --group_reporting {arguments}"
        );
        let text = rig.sh(node, &script)?;
        let json = text
            .find('{')
            .and_then(|start| serde_json::from_str(&text[start..]).ok());
        json.map(Self)
            .ok_or_else(|| Error::Workload(format!("fio printed {text:?}")))
    }

    /// With its unit.
    pub fn figure(&self, job: usize, direction: &str, test: Test) -> Result<(&'static str, f64)> {
        let figure = test.figure(&self.0["jobs"][job][direction]);
        figure.ok_or_else(|| Error::Workload(format!("fio printed {}", self.0)))
    }
}

/// The paper's 8 jobs, or as many as the host has cores for. Each has a vCPU.
pub fn jobs() -> usize {
    1 << (cxlpod_vmm::Machine::this().cores / 4).clamp(1, 8).ilog2()
}

pub fn fill(data: &Data, quick: bool) -> io::Result<()> {
    TESTS.into_iter().try_for_each(|test| {
        let make =
            |file| data.make_file(format!("fio/{file}/{}", test.metric()), test.bytes(quick));
        ["cold", "peers"].into_iter().try_for_each(make)
    })
}

pub fn measure(stage: &mut Stage<'_>, rig: &Rig, engine: &str, direction: &str) -> Result<()> {
    let quick = stage.options.quick;
    let matrix = || {
        TESTS
            .into_iter()
            .flat_map(|test| SCENARIOS.map(|scenario| (test, scenario)))
    };
    let mut command = format!("--invalidate=0 --ioengine={engine}");
    for (test, (_, file, is_hit)) in matrix() {
        let (metric, options) = (test.metric(), test.options(direction, quick));
        command +=
            &format!(" --name=job --stonewall --filename=/dpc/fio/{file}/{metric} {options}");
        // A miss happens once. One pass of hits would be too short for fio's clock.
        if is_hit {
            command += &format!(
                " --time_based --runtime={}ms",
                if quick { 250 } else { 500 }
            );
        }
    }
    rig.forget("/dpc/fio")?;
    rig.sh(
        OWNER,
        &format!("exec {WORKLOAD} read-share /dpc/fio/peers 0 1"),
    )?;
    let report = Report::of(rig, READER, &command)?;
    for (job, (test, (scenario, ..))) in matrix().enumerate() {
        let (unit, value) = report.figure(job, direction, test)?;
        stage.record(
            &test.case(engine, direction, scenario),
            test.metric(),
            unit,
            value,
        );
    }
    Ok(())
}
