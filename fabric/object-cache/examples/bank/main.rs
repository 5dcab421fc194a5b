//! A bank on a transactional key-value store: inquiries, and transfers between two accounts.

mod bank;
#[path = "../common/mod.rs"]
mod common;
mod store;

use bank::Bank;
use common::Result;
use cxlpod_object_cache::Client;
use fastrand::Rng;

fn serve(bank: Bank, client: &mut Client, random: &mut Rng) -> Result<()> {
    let customer = common::popular_key(random, bank.accounts.into());
    bank.serve(client, customer as u32, random)
}

fn main() -> Result<()> {
    for transfer_percent in [1, 15] {
        let bank = Bank {
            accounts: 10_000,
            transfer_percent,
        };
        common::compare(
            &format!("{transfer_percent}% transfers"),
            |client| bank.open(client),
            move |client, random| serve(bank, client, random),
        )?;
    }
    Ok(())
}

#[test]
fn four_nodes_conserve_money_when_one_is_killed() -> Result<()> {
    use bank::{OPENING_BALANCE, balance};
    use cxlpod_object_cache::{Layout, Options, Pool, Simulation};
    let bank = Bank {
        accounts: 12,
        transfer_percent: 20,
    };
    for seed in 0..40 {
        let mut layout = Layout::new(common::DATA_BYTES);
        layout.entries = 64;
        let (pool, mut simulation) = (Pool::anonymous(&layout)?, Simulation::shuffled(seed));
        let mut auditor = pool.join(&Options::default())?.client()?;
        bank.open(&mut auditor)?;
        let mut nodes = Vec::new();
        for place in 0..4 {
            let node = pool.join(&Options::default())?;
            let (mut client, mut random) = (node.client()?, Rng::with_seed(4 * seed + place));
            let work =
                move || (0..400).for_each(|_| serve(bank, &mut client, &mut random).unwrap());
            nodes.push((node, simulation.spawn(work)));
        }
        simulation.run_for(std::time::Duration::from_micros(500 + 10 * seed));
        simulation.kill(nodes[0].1);
        let (dead, mut rescuer) = (nodes[0].0.id(), nodes[1].0.client()?);
        simulation.spawn(move || rescuer.recover(dead).unwrap());
        simulation.run();

        let audit = |key| Ok(balance(&bank.store().get(&mut auditor, key)?.unwrap()));
        let balances = (0..12).map(audit).collect::<Result<Vec<_>>>()?;
        assert_eq!(balances.iter().sum::<u64>(), 12 * OPENING_BALANCE);
        assert_ne!(balances, [OPENING_BALANCE; 12]);
    }
    Ok(())
}
