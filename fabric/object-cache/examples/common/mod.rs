//! Runs an application on 8 simulated nodes of 16 clients, under each strategy.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use cxlpod_object_cache::{Client, Counts, Error, Layout, Link, Options, Pool};
use cxlpod_object_cache::{Simulation, Strategy};
use fastrand::Rng;

pub type Result<T> = std::result::Result<T, Error>;

pub const DATA_BYTES: u64 = 64 << 20;
const WARM_UP: Duration = Duration::from_millis(10);
const MEASURED: Duration = Duration::from_millis(10);

/// A key below `keys`, by Zipf's law with an exponent of about 1. The hot ones are scattered.
pub fn popular_key(random: &mut Rng, keys: u64) -> u64 {
    let rank = (keys as f64 + 1.0).powf(random.f64()) as u64;
    rank * 2_654_435_761 % keys
}

/// Prints a line for each strategy: the rate of `step`, and what one costs.
pub fn compare(
    case: &str,
    fill: impl Fn(&mut Client) -> Result<()>,
    step: impl Fn(&mut Client, &mut Rng) -> Result<()> + Copy + 'static,
) -> Result<()> {
    use Strategy::*;
    println!("{case}\n  strategy  Mops (modelled)  remote operations  bytes  invalidations");
    for strategy in [Adaptive, Always, Manager, Uncached] {
        let (mut layout, mut options) = (Layout::new(DATA_BYTES), Options::default());
        layout.strategy = strategy;
        let pool = Pool::anonymous(&layout)?;
        fill(&mut pool.join(&options)?.client()?)?;
        options.link = Some(Link::RDMA);

        let mut simulation = Simulation::default();
        let total = Rc::new(Cell::new((0, Counts::default())));
        for place in 0..8 {
            let node = pool.join(&options)?;
            for seat in 0..16 {
                let (mut client, total) = (node.client()?, total.clone());
                let mut random = Rng::with_seed(16 * place + seat);
                simulation.spawn(move || {
                    loop {
                        let before = client.counts();
                        step(&mut client, &mut random).expect("a step failed");
                        total.update(|(steps, sum)| (steps + 1, sum + (client.counts() - before)));
                    }
                });
            }
        }
        simulation.run_for(WARM_UP);
        total.take();
        simulation.run_for(MEASURED);
        let (steps, counts) = total.get();
        let each = |count: u64| count as f64 / f64::from(steps);
        println!(
            "  {:8}  {:15.2}  {:17.2}  {:5.0}  {:13.3}",
            format!("{strategy:?}"),
            f64::from(steps) / MEASURED.as_micros() as f64,
            each(counts.remote_operations()),
            each(counts.bytes),
            each(counts.invalidations),
        );
    }
    Ok(())
}
