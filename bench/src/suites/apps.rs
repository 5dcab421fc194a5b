//! The `apps` suite. All nodes run one program at once on the same data, and the score is the mean
//! of their rates.

use std::io;

use cxlpod_vmm::accelerator;

use super::count_nodes;
use super::programs::{self, App, OURS, REAL};
use crate::data::Data;
use crate::error::Result;
use crate::rig::{Cost, Rig, WORKLOAD};
use crate::stage::Stage;
use crate::units::MIB;

/// A program runs this often in a row. The first round only warms it up.
const ROUNDS: usize = 3;

pub fn case(app: &App, nodes: usize) -> String {
    format!("{}, {}", app.name, count_nodes(nodes))
}

pub fn node_memory(quick: bool) -> u64 {
    if quick { 160 * MIB } else { 320 * MIB }
}

/// Each app's data. A node's kernel and programs leave it room for half to two thirds of that.
fn bytes(quick: bool) -> u64 {
    node_memory(quick) / 8 * 9
}

pub fn fill(data: &Data, quick: bool) -> io::Result<()> {
    programs::fill(data, bytes(quick))
}

struct Run {
    /// Of the rounds that count.
    rates: [f64; ROUNDS - 1],
    cost: Option<Cost>,
}

impl Run {
    fn of(app: &App, rig: &Rig, quick: bool) -> Result<Self> {
        let (bytes, seconds) = (bytes(quick), if quick { 2 } else { 8 });
        // llama.cpp counts tokens and not seconds, and emulated arithmetic is far slower.
        let tokens = seconds * if accelerator() == "kvm" { 32 } else { 1 };
        let data = format!("/dpc/apps/{}", app.data);
        // Each node reads its share of the data, and then all of it. Every cache is then as full
        // as it gets, which random reads would take minutes to bring about.
        for share in ["$CXLPOD_NODE $CXLPOD_NODES", "0 1"] {
            let read = format!("exec {WORKLOAD} read-share {data} {share}");
            rig.sh_on(0..rig.nodes, &read)?;
        }
        let script = format!(
            "workload='{WORKLOAD}' data={data} bytes={bytes} seconds={seconds} tokens={tokens}
             rounds={ROUNDS}
             repeat() {{ for round in $(seq $rounds); do SEED=$round$CXLPOD_NODE \"$@\"; done; }}
             {{ {}; }} > /tmp/rates
             xargs < /tmp/rates",
            app.script
        );
        let ([_, rates @ ..], cost) = rig.with_cost(|| rig.means::<ROUNDS>(&script))?;
        rig.forget(&data).map(|()| Self { rates, cost })
    }

    fn rate(&self) -> f64 {
        self.rates.iter().sum::<f64>() / self.rates.len() as f64
    }

    /// It is 1 in a steady state.
    fn drift(&self) -> f64 {
        self.rates[ROUNDS - 2] / self.rates[0]
    }
}

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let quick = stage.options.quick;
    let rig = stage.boot()?;
    rig.touch_memory(bytes(quick))?;
    for app in REAL.iter().chain(&OURS) {
        if let Some(why) = app.lack(stage.data) {
            stage.results.skip(app.name.to_owned(), why);
            continue;
        }
        let run = || Run::of(app, &rig, quick);
        let mut best = run()?;
        if app.maps {
            for other in rig.with_other_readaheads(run)? {
                best = std::cmp::max_by(best, other, |a, b| a.rate().total_cmp(&b.rate()));
            }
        }
        let case = case(app, rig.nodes);
        stage.record_cost(&case, best.cost);
        stage.record(&case, "rate", app.unit, best.rate());
        stage.record(&case, "drift", "× the round before", best.drift());
    }
    rig.shut_down()
}
