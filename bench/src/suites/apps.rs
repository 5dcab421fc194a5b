//! The `apps` suite. All nodes run one program at once on the same data, and the score is the mean
//! of their rates.

use std::process::Command;
use std::{fs, io};

use super::count_nodes;
use crate::data::Data;
use crate::error::Result;
use crate::rig::WORKLOAD;
use crate::stage::Stage;
use crate::tools::{self, DB_BENCH, NGINX, Tool, WRK};
use crate::units::MIB;

/// The size of each file that the two servers have.
const FILE_BYTES: u64 = MIB;

const DATABASE: &str = "--key_size=24 --value_size=1024 --compression_type=none";

pub struct App {
    name: &'static str,
    unit: &'static str,
    tools: &'static [Tool],
    /// Its data, under `/dpc/apps`.
    data: &'static str,
    /// Whether it maps that.
    maps: bool,
    /// Runs for `$seconds` on `$data`, which has `$bytes`, and prints its rate.
    script: &'static str,
}

pub const APPS: [App; 5] = [
    App {
        name: "RocksDB",
        unit: "queries/s",
        tools: &[DB_BENCH],
        data: "database",
        maps: false,
        script: "db_bench --benchmarks=readrandom --use_existing_db --readonly --db=$data $database \
                     --num=$((bytes / 1048)) --seed=$((CXLPOD_NODE + 1)) --duration=$seconds \
                     --ops_between_duration_checks=16 > /tmp/log
                 awk '/^readrandom/ { print $5 }' /tmp/log",
    },
    App {
        name: "nginx",
        unit: "requests/s",
        tools: &[NGINX, WRK],
        data: "files",
        maps: false,
        script: "nginx -e stderr -c $PWD/nginx.conf
                 wrk -t 1 -c 4 -d $seconds -s wrk.lua http://127.0.0.1/ -- $((bytes >> 20)) > /tmp/log
                 kill $(cat /tmp/nginx.pid)
                 if grep Non-2xx /tmp/log >&2; then exit 1; fi
                 awk '/^Requests.sec/ { print $2 }' /tmp/log",
    },
    App {
        name: "file server (ours)",
        unit: "operations/s",
        tools: &[],
        data: "files",
        maps: false,
        script: "$workload file-server $data $seconds",
    },
    App {
        name: "inference (ours)",
        unit: "tokens/s",
        tools: &[],
        data: "large",
        maps: true,
        script: "$workload inference $data $seconds",
    },
    App {
        name: "neighbour search (ours)",
        unit: "queries/s",
        tools: &[],
        data: "large",
        maps: false,
        script: "$workload neighbours $data $seconds",
    },
];

impl App {
    pub fn case(&self, nodes: usize) -> String {
        format!("{}, {}", self.name, count_nodes(nodes))
    }
}

pub fn node_memory(quick: bool) -> u64 {
    if quick { 160 * MIB } else { 320 * MIB }
}

/// Each app's data. A node's kernel and programs leave it room for half to two thirds of that.
fn bytes(quick: bool) -> u64 {
    node_memory(quick) / 8 * 9
}

pub fn fill(data: &Data, quick: bool) -> io::Result<()> {
    let bytes = bytes(quick);
    data.make_file("apps/large", bytes)?;
    (0..bytes / FILE_BYTES)
        .try_for_each(|file| data.make_file(format!("apps/files/{file}"), FILE_BYTES))?;
    fs::write(data.folder().join("nginx.conf"), include_str!("nginx.conf"))?;
    fs::write(data.folder().join("wrk.lua"), include_str!("wrk.lua"))?;
    let Some(db_bench) = DB_BENCH.find() else {
        return Ok(());
    };
    let mut fill = Command::new(db_bench);
    fill.current_dir(data.store()).args(DATABASE.split(' '));
    fill.args(["--benchmarks=fillseq,flush", "--db=apps/database"]);
    tools::run(fill.args(["--disable_wal", &format!("--num={}", bytes / 1048)]))
}

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let quick = stage.options.quick;
    let (bytes, seconds) = (bytes(quick), if quick { 2 } else { 8 });
    let rig = stage.boot()?;
    rig.touch_memory(bytes)?;
    for app in APPS {
        if !stage.has(app.name, app.tools) {
            continue;
        }
        let (case, data) = (app.case(rig.nodes), format!("/dpc/apps/{}", app.data));
        let script = format!(
            "workload='{WORKLOAD}' database='{DATABASE}' data={data} bytes={bytes} seconds={seconds}\n{}",
            app.script
        );
        let run = || {
            // Every system starts with each node having read its share of the data.
            rig.sh_on(
                0..rig.nodes,
                &format!("exec {WORKLOAD} read-share {data} $CXLPOD_NODE $CXLPOD_NODES"),
            )?;
            let outcome = rig.with_cost(|| rig.mean(&script))?;
            rig.forget(&data).map(|()| outcome)
        };
        let mut best = run()?;
        if app.maps {
            for other in rig.with_other_readaheads(run)? {
                best = if other.0 > best.0 { other } else { best };
            }
        }
        let (rate, cost) = best;
        stage.record_cost(&case, cost);
        stage.record(&case, "rate", app.unit, rate);
    }
    rig.shut_down()
}
