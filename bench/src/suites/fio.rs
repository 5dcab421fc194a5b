//! The paper's matrix, with fio.

use std::io;

use super::micro::{OWNER, READER, not_polling};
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

    fn block(self) -> u64 {
        if self == Self::Bandwidth {
            128 << 10
        } else {
            4 << 10
        }
    }

    fn better(self, one: f64, other: f64) -> f64 {
        match self {
            Self::Latency => one.min(other),
            Self::Bandwidth | Self::Iops => one.max(other),
        }
    }

    fn options(self, direction: &str, quick: bool) -> String {
        let (order, depth, jobs) = match self {
            Self::Latency => ("rand", 1, 1),
            Self::Bandwidth => ("", 32, jobs()),
            Self::Iops => ("rand", 32, jobs()),
        };
        let (block, share) = (self.block(), self.bytes(quick) / jobs as u64);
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

/// One row of the matrix.
#[derive(Clone, Copy)]
struct Job {
    test: Test,
    scenario: &'static str,
    file: &'static str,
    is_hit: bool,
}

/// All rows of one engine and direction.
struct Matrix<'a> {
    rig: &'a Rig,
    engine: &'a str,
    direction: &'a str,
    quick: bool,
}

impl Matrix<'_> {
    fn jobs() -> impl Iterator<Item = Job> {
        TESTS.into_iter().flat_map(|test| {
            SCENARIOS.map(|(scenario, file, is_hit)| Job {
                test,
                scenario,
                file,
                is_hit,
            })
        })
    }

    fn case(&self, job: Job) -> String {
        job.test.case(self.engine, self.direction, job.scenario)
    }

    /// Leaves only the peer's files cached, and only on the peer.
    fn start_afresh(&self) -> Result<()> {
        self.rig.forget("/dpc/fio")?;
        let script = format!("exec {WORKLOAD} read-share /dpc/fio/peers 0 1");
        self.rig.sh(OWNER, &script).map(drop)
    }

    fn run(&self, jobs: &[Job]) -> Result<Report> {
        let mut command = format!("--invalidate=0 --ioengine={}", self.engine);
        for job in jobs {
            let file = format!("/dpc/fio/{}/{}", job.file, job.test.metric());
            let options = job.test.options(self.direction, self.quick);
            command += &format!(" --name=job --stonewall --filename={file} {options}");
            // A miss happens once. One pass of hits would be too short for fio's clock.
            if job.is_hit {
                let milliseconds = if self.quick { 250 } else { 500 };
                command += &format!(" --time_based --runtime={milliseconds}ms");
            }
        }
        Report::of(self.rig, READER, &command)
    }
}

pub fn measure(stage: &mut Stage<'_>, rig: &Rig, engine: &str, direction: &str) -> Result<()> {
    let quick = stage.options.quick;
    let matrix = Matrix {
        rig,
        engine,
        direction,
        quick,
    };
    let jobs = Vec::from_iter(Matrix::jobs());
    let misses = Vec::from_iter(Matrix::jobs().filter(|job| !job.is_hit));
    let afresh = |jobs| matrix.start_afresh().and_then(|()| matrix.run(jobs));
    let usual = afresh(&jobs)?;
    let others = match engine {
        "mmap" => rig.with_other_readaheads(|| afresh(&misses))?,
        _ => Vec::new(),
    };
    let mut miss = 0;
    for (place, &job) in jobs.iter().enumerate() {
        let (unit, mut best) = usual.figure(place, direction, job.test)?;
        if !job.is_hit {
            for other in &others {
                best = (job.test).better(best, other.figure(miss, direction, job.test)?.1);
            }
            miss += 1;
        }
        stage.record(&matrix.case(job), job.test.metric(), unit, best);
    }
    match direction {
        "read" => rig.without_polling(|| one_at_a_time(stage, &matrix, &misses)),
        _ => Ok(()),
    }
}

/// A fio for each job shows its requests, which are as many with polling as without.
fn one_at_a_time(stage: &mut Stage<'_>, matrix: &Matrix<'_>, jobs: &[Job]) -> Result<()> {
    matrix.start_afresh()?;
    for &job in jobs {
        let (report, cost) = matrix.rig.with_cost(|| matrix.run(&[job]))?;
        let (unit, value) = report.figure(0, matrix.direction, job.test)?;
        let case = matrix.case(job);
        stage.record(&not_polling(&case), job.test.metric(), unit, value);
        let reads = job.test.bytes(matrix.quick) / job.test.block();
        stage.record_requests(&case, cost, reads as f64);
    }
    Ok(())
}
