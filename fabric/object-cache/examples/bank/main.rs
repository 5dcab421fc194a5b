//! A bank on a transactional key-value store: inquiries, and transfers between two accounts.

#[path = "../common/mod.rs"]
mod common;
mod store;

use common::Result;
use cxlpod_object_cache::Client;
use fastrand::Rng;
use store::{Store, VALUE_BYTES};

const OPENING_BALANCE: u64 = 100;

#[derive(Clone, Copy)]
struct Bank {
    accounts: u32,
    transfer_percent: u8,
}

fn balance(account: &[u8]) -> u64 {
    u64::from_ne_bytes(account.as_chunks().0[0])
}

fn set_balance(account: &mut [u8], balance: u64) {
    account[..8].copy_from_slice(&balance.to_ne_bytes());
}

impl Bank {
    fn store(self) -> Store {
        Store {
            slots: 2 * u64::from(self.accounts),
        }
    }

    fn open(self, client: &mut Client) -> Result<()> {
        let mut account = [0; VALUE_BYTES];
        set_balance(&mut account, OPENING_BALANCE);
        for key in 0..self.accounts {
            assert!(
                self.store().put(client, key, &account)?,
                "the table is full"
            );
        }
        Ok(())
    }

    fn serve(self, client: &mut Client, random: &mut Rng) -> Result<()> {
        let payer = common::popular_key(random, self.accounts.into()) as u32;
        if random.u8(..100) >= self.transfer_percent {
            return self.store().get(client, payer).map(drop);
        }
        let payee = (payer + random.u32(1..self.accounts)) % self.accounts;
        let transfer = |mut accounts: Vec<&mut [u8]>| {
            let (from, to) = (balance(accounts[0]), balance(accounts[1]));
            let amount = random.u64(..=from);
            set_balance(accounts[0], from - amount);
            set_balance(accounts[1], to + amount);
        };
        self.store()
            .transact(client, &[payer, payee], transfer)
            .map(drop)
    }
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
            move |client, random| bank.serve(client, random),
        )?;
    }
    Ok(())
}

#[test]
fn four_nodes_conserve_money_when_one_is_killed() -> Result<()> {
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
            let work = move || (0..400).for_each(|_| bank.serve(&mut client, &mut random).unwrap());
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
