//! Transactions after TPC-C: new orders, payments, and checks of an order or of the stock.
//!
//! Each thread has a warehouse. As in TPC-C, 1% of the order lines and 15% of the payments go to
//! another, and the items are common to all.

use fastrand::Rng;

use super::Program;
use super::memory::{Heap, Shared, Thread};

const DISTRICTS: usize = 10;
const ORDER_LINES: usize = 10;
/// The instructions that finding and validating a row takes.
const ROW_COST: u32 = 40;

/// A row of one line, of which the first field is the one that counts.
type Row = [u64; 8];
/// A row of two lines.
type WideRow = [u64; 16];

pub struct Database {
    warehouses: usize,
    /// The items; and the stock, customers and order lines of each warehouse.
    rows: usize,
    prices: Shared<Row>,
    takings: Shared<Row>,
    stock: Shared<WideRow>,
    balances: Shared<WideRow>,
    /// The items ordered, in a ring for each warehouse.
    ordered: Shared<Row>,
    /// How many lines each warehouse has had ordered.
    order_counts: Shared<Row>,
    random: Rng,
}

impl Database {
    pub fn new(heap: &mut Heap, bytes: usize, warehouses: usize, mut random: Rng) -> Self {
        let rows = bytes.div_ceil(warehouses * (2 * size_of::<WideRow>() + size_of::<Row>()));
        Self {
            warehouses,
            rows,
            prices: heap.share((0..rows).map(|_| [random.u64(1..100); 8]).collect()),
            takings: heap.share(vec![[0; 8]; warehouses * DISTRICTS]),
            stock: heap.share(vec![[100; 16]; warehouses * rows]),
            balances: heap.share(vec![[0; 16]; warehouses * rows]),
            ordered: heap.share(vec![[0; 8]; warehouses * rows]),
            order_counts: heap.share(vec![[0; 8]; warehouses]),
            random,
        }
    }

    /// TPC-C's non-uniform choice of a row.
    fn pick(&mut self, thread: &mut Thread) -> usize {
        thread.compute(ROW_COST);
        let mask = (self.rows / 12).next_power_of_two();
        (self.random.usize(..mask) | self.random.usize(..self.rows)) % self.rows
    }

    /// The first row of the thread's warehouse or, `percent` times in 100, of any.
    fn warehouse(&mut self, thread: &Thread, percent: u8) -> usize {
        if self.random.u8(..100) < percent {
            return self.random.usize(..self.warehouses) * self.rows;
        }
        thread.number * self.rows
    }

    fn new_order(&mut self, thread: &mut Thread) {
        let (home, mut total) = (thread.number, 0);
        let count = thread.read(&self.order_counts, home)[0] as usize;
        let ring = thread.loaded(home * self.rows);
        for line in count..count + ORDER_LINES {
            let (item, quantity) = (self.pick(thread), self.random.u64(1..=10));
            total += thread.read(&self.prices, item)[0] * quantity;
            let supplier = self.warehouse(thread, 1);
            thread.update(&mut self.stock, supplier + item, |[left, ..]| {
                *left = *left + if *left < quantity + 10 { 91 } else { 0 } - quantity;
            });
            thread.compute(2 * ROW_COST);
            let place = ring + line % self.rows;
            thread.write(&mut self.ordered, place, [item as u64; 8]);
        }
        thread.write(
            &mut self.order_counts,
            home,
            [(count + ORDER_LINES) as u64; 8],
        );
        let customer = home * self.rows + self.pick(thread);
        thread.update(&mut self.balances, customer, |[owed, ..]| *owed += total);
    }

    fn payment(&mut self, thread: &mut Thread) {
        let (customer, mut paid) = (self.warehouse(thread, 15) + self.pick(thread), 0);
        thread.update(&mut self.balances, customer, |[owed, ..]| {
            paid = std::mem::take(owed)
        });
        let district = thread.number * DISTRICTS + self.random.usize(..DISTRICTS);
        thread.compute(ROW_COST);
        thread.update(&mut self.takings, district, |[sum, ..]| *sum += paid);
    }

    /// Reads the latest order lines, and the stock of their items.
    fn review(&mut self, thread: &mut Thread, lines: usize) {
        let first_row = thread.number * self.rows;
        let count = thread.read(&self.order_counts, thread.number)[0] as usize;
        let ring = thread.loaded(first_row);
        for line in count.saturating_sub(lines)..count {
            let item = thread.read(&self.ordered, ring + line % self.rows)[0];
            thread.compute(ROW_COST);
            thread.read(&self.stock, thread.loaded(first_row + item as usize));
        }
    }
}

impl Program for Database {
    fn step(&mut self, thread: &mut Thread) {
        match self.random.u8(..100) {
            0..47 => self.new_order(thread),
            47..92 => self.payment(thread),
            92..96 => self.review(thread, ORDER_LINES),
            _ => self.review(thread, 20 * ORDER_LINES),
        }
    }
}
