//! Two interleaved devices behind a switch, driven through their registers as Linux does.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use cxlpod_cxl_type3::{
    DeviceSet, Fault, Hierarchy, Host, HostBridge, Media, Population, ProtocolError,
};
use cxlpod_memory::{DeviceMemory, Extent};
use cxlpod_pci::{Bus, MsiSink, Registers};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

const UNIT: u64 = 256 << 20;
const BASE: u64 = 1 << 32;
const DEVICES: [u64; 2] = [0xc000_0000, 0xc010_0000];
const SWITCH: u64 = 0xc030_0000;
const MAILBOX: u64 = DEVICES[1] + 0x1_0200;

#[derive(Default)]
struct Machine {
    slots: Mutex<BTreeMap<u64, Extent>>,
    interrupts: Mutex<Vec<u32>>,
    poisoned: Mutex<BTreeSet<u64>>,
}

impl MsiSink for Machine {
    fn deliver(&self, _: u64, data: u32) {
        self.interrupts.lock().unwrap().push(data);
    }
}

impl Host for Machine {
    fn map(&self, address: u64, memory: &Extent) -> std::io::Result<()> {
        let (mut slots, end) = (self.slots.lock().unwrap(), address + memory.size());
        assert!(BASE <= address && end <= BASE + 2 * UNIT, "{address:#x}");
        let below = slots.range(..end).next_back();
        if below.is_some_and(|(start, it)| start + it.size() > address) {
            return Err(std::io::ErrorKind::AlreadyExists.into());
        }
        slots.insert(address, memory.clone());
        Ok(())
    }

    fn unmap(&self, address: u64) {
        self.slots.lock().unwrap().remove(&address).unwrap();
    }

    fn set_poisoned(&self, address: u64, is_poisoned: bool) {
        let mut poisoned = self.poisoned.lock().unwrap();
        assert!(match is_poisoned {
            true => poisoned.insert(address),
            false => poisoned.remove(&address),
        });
    }
}

fn cards() -> Vec<Arc<Media>> {
    let memory = |size| Some(DeviceMemory::volatile("test", size).unwrap().extent());
    [(); 2]
        .map(|()| Media::new(memory(UNIT), None, memory(4096)).into())
        .into()
}

struct Rig(Bus, Arc<Machine>, Arc<Hierarchy>);

impl Rig {
    fn new() -> Self {
        Self::with(cards())
    }

    fn with(media: Vec<Arc<Media>>) -> Self {
        let set = DeviceSet {
            serials: vec![1, 2],
            granularity: 256,
            volatile: BASE..BASE + 2 * UNIT,
            persistent: 0..0,
            committed: true,
            performance: None,
        };
        let bridge = HostBridge {
            uid: 1,
            bus: 1,
            bars: 0xc000_0000,
            registers: 0xf000_0000,
            switch: true,
            sets: vec![set],
        };
        let population = Population {
            media,
            plugged: true,
        };
        let (mut bus, machine) = (Bus::default(), Arc::new(Machine::default()));
        let hierarchy = Hierarchy::new(bridge, &[population], machine.clone()).unwrap();
        hierarchy.attach(&mut bus, 0).unwrap();
        Self(bus, machine, hierarchy)
    }

    /// Stores a register, and loads it again.
    fn set(&self, address: u64, value: u32) -> u32 {
        let mut bytes = value.to_le_bytes();
        self.0.write(address, &bytes);
        self.0.read(address, &mut bytes);
        u32::from_le_bytes(bytes)
    }

    fn slots(&self) -> Vec<u64> {
        self.1.slots.lock().unwrap().keys().copied().collect()
    }

    fn get(&self, address: u64) -> u32 {
        let mut bytes = [0; 4];
        self.0.read(address, &mut bytes);
        u32::from_le_bytes(bytes)
    }

    fn poisoned(&self) -> Vec<u64> {
        self.1.poisoned.lock().unwrap().iter().copied().collect()
    }

    /// Sends a command that goes to the background, and polls until it has ended well.
    fn complete(&self, opcode: u32, input: &[u8]) {
        assert_eq!(self.send(opcode, input), Err(0x01));
        while self.get(MAILBOX + 0x10) & 1 != 0 {
            std::thread::yield_now();
        }
        let status = [0x18, 0x1c].map(|at| self.get(MAILBOX + at));
        assert_eq!(status, [100 << 16 | opcode, 0]);
    }

    fn send(&self, opcode: u32, input: &[u8]) -> Result<Vec<u8>, u32> {
        self.0.write(MAILBOX + 0x20, input);
        let command = (input.len() as u64) << 16 | u64::from(opcode);
        self.0.write(MAILBOX + 0x08, &command.to_le_bytes());
        assert_eq!(self.set(MAILBOX + 0x04, 1), 0);
        let mut registers = [0; 0x820];
        self.0.read(MAILBOX, &mut registers);
        let len = usize::from(u16::from_le_bytes([registers[0x0a], registers[0x0b]]));
        match registers[0x14] {
            0 => Ok(registers[0x20..][..len].to_vec()),
            code => Err(code.into()),
        }
    }
}

#[test]
fn slots_follow_the_decoders_and_bad_settings_do_not_commit() {
    let (rig, control) = (Rig::new(), SWITCH + 0x1220);
    assert_eq!(rig.slots(), [BASE, BASE + UNIT]);
    assert_eq!((rig.set(control, 0x1010), rig.slots()), (0x1010, vec![]));
    for targets in [0x0000, 0x0200] {
        rig.set(control + 4, targets);
        assert_eq!(rig.set(control, 0x1210), 0x1a10);
        assert_eq!(rig.set(control, 0x1010), 0x1010);
    }
    rig.set(control + 4, 0x0001);
    assert_eq!((rig.set(control, 0x1310), rig.slots().len()), (0x1710, 2));
    assert_eq!(rig.set(control, 0), 0x1710, "it is locked");

    // The first device has no capacity left for a second decoder.
    rig.set(DEVICES[0] + 0x1234, 2);
    rig.set(DEVICES[0] + 0x1238, UNIT as u32);
    assert_eq!(rig.set(DEVICES[0] + 0x1240, 0x1200), 0x1a00);
    rig.2.unplug(0);
    assert_eq!((rig.set(MAILBOX, 0), rig.slots()), (u32::MAX, vec![]));
}

#[test]
fn each_port_has_registers_of_its_own_outside_what_it_forwards() {
    let rig = Rig::new();
    let ports = [1 << 20, 2 << 20, 3 << 20, 3 << 20 | 1 << 15];
    let bars = ports.map(|port| u64::from(rig.get(port + 0x10)));
    assert_eq!(bars, [0xc040_0000, SWITCH, 0xc020_0000, 0xc021_0000]);
    for (port, bar) in ports.into_iter().zip(bars) {
        assert!(u64::from(rig.get(port + 0x20) | 0xf_ffff) < bar);
        assert_eq!(rig.get(bar + 0x1004) & 0xffff, 2, "RAS comes first");
    }
}

#[test]
fn poison_interrupts_and_is_listed_and_cleared_where_the_stripe_is() {
    let rig = Rig::new();
    let (port, function) = (3 << 20 | 1 << 15, 5 << 20);
    assert_eq!(rig.set(function, 0), u32::MAX);
    rig.set(port + 0x50, 0);
    rig.set(function + 0x88, 0x31);
    rig.set(function + 0x7c, 1 << 16);
    rig.send(0x0103, &[1; 4]).unwrap();
    rig.2.inject(0, 1, Fault::Poison(0x141)).unwrap();
    assert_eq!(*rig.1.interrupts.lock().unwrap(), [0x31]);
    assert_eq!(rig.set(MAILBOX - 0x100, 0), 0b100);
    assert_eq!(rig.send(0x0100, &[2]).unwrap().len(), 0xa0);
    assert_eq!(rig.send(0x0101, &[2, 0, 1, 0, 0, 0, 9, 0]), Err(0x0e));
    rig.send(0x0101, &[2, 0, 1, 0, 0, 0, 1, 0]).unwrap();
    assert_eq!(rig.set(MAILBOX - 0x100, 0), 0);

    let list = || {
        rig.send(0x4300, &[0, UNIT / 64].map(u64::to_le_bytes).concat())
            .unwrap()
    };
    assert_eq!(list()[0x20..0x22], [0x42, 1]);
    rig.send(0x4302, &[&0x140u64.to_le_bytes()[..], &[7; 64]].concat())
        .unwrap();
    assert_eq!(list().len(), 0x20);
    let seen = rig.1.slots.lock().unwrap()[&BASE].part(0x340, 64).unwrap();
    assert_eq!(seen.load(), [7; 64]);
}

#[test]
fn labels_are_kept_and_bad_commands_get_their_return_codes() {
    let rig = Rig::new();
    rig.send(0x4103, &[8, 0, 0, 0, 0, 0, 0, 0, 7]).unwrap();
    assert_eq!(rig.send(0x4102, &[7, 0, 0, 0, 2, 0, 0, 0]), Ok(vec![0, 7]));
    assert_eq!(rig.send(0x4102, &[0xff; 8]), Err(0x02));
    assert_eq!(rig.send(0x4600, &[]), Err(0x03));
    assert_eq!(rig.send(0x4301, &UNIT.to_le_bytes()), Err(0x0f));
    assert_eq!(rig.send(0x4000, &[0]), Err(0x16));
    assert_eq!(rig.send(0x0401, &[0; 24]), Err(0x17));
    for opcode in [0x0100, 0x0200, 0x0300, 0x0400, 0x4100, 0x4200, 0x4300] {
        for (command, len) in (0..6).flat_map(|it| (0..80).map(move |len| (it, len))) {
            let reply = rig.send(opcode + command, &vec![0xff; len]);
            assert!(matches!(
                reply,
                Ok(_) | Err(2 | 3 | 0x0b | 0x0f | 0x16 | 0x17)
            ));
        }
    }
}

#[test]
fn every_host_of_a_device_hears_of_its_poison_while_it_has_the_line_mapped() {
    let cards = cards();
    let (one, other) = (Rig::with(cards.clone()), Rig::with(cards.clone()));
    one.send(0x4301, &0x140u64.to_le_bytes()).unwrap();
    let late = Rig::with(cards);
    assert_eq!(
        [&one, &other, &late].map(Rig::poisoned),
        [[BASE + 0x340]; 3]
    );
    late.2.unplug(0);
    assert!(late.poisoned().is_empty());
    one.2.power_off();
    other
        .send(0x4302, &[&0x140u64.to_le_bytes()[..], &[0; 64]].concat())
        .unwrap();
    assert_eq!((one.poisoned().len(), other.poisoned().len()), (1, 0));
}

#[test]
fn a_protocol_error_reaches_the_root_port_above_the_switch_unless_it_is_masked() {
    let (rig, root, ras) = (Rig::new(), 1 << 20, DEVICES[1] + 0x1080);
    let inject = |error| rig.2.inject(0, 1, Fault::Protocol(error)).unwrap();
    rig.set(root + 0x88, 0x32);
    rig.set(root + 0x7c, 1 << 16);
    rig.set(root + 0x150, 0b111);
    rig.set(ras + 0x10, 1 << 2);
    inject(ProtocolError::CrcThreshold);
    assert_eq!((rig.get(ras + 0x0c), rig.get(root + 0x154)), (0, 0));
    inject(ProtocolError::RetryThreshold);
    inject(ProtocolError::DataEcc);
    inject(ProtocolError::DataParity);
    assert_eq!(*rig.1.interrupts.lock().unwrap(), [0x32; 3]);
    assert_eq!([0, 0x0c, 0x14].map(|at| rig.get(ras + at)), [0x90, 0x08, 7]);
    assert_eq!(
        [0x154, 0x158].map(|at| rig.get(root + at)),
        [0x2d, 0x0500_0500]
    );
    assert_eq!(rig.set(ras, 0x80), 0x10);
}

#[test]
fn sanitizing_erases_one_cards_data_labels_poison_and_events() {
    let rig = Rig::new();
    let shares = rig.1.slots.lock().unwrap().clone();
    let bytes: Vec<_> = shares.values().map(|it| it.part(9, 1).unwrap()).collect();
    bytes.iter().for_each(|byte| byte.store(&[7]));
    rig.send(0x4103, &[0, 0, 0, 0, 0, 0, 0, 0, 7]).unwrap();
    rig.2.inject(0, 1, Fault::Poison(0)).unwrap();
    rig.complete(0x4400, &[]);
    assert_eq!([bytes[0].load(), bytes[1].load()], [[7], [0]]);
    assert_eq!(rig.send(0x4102, &[0, 0, 0, 0, 1, 0, 0, 0]), Ok(vec![0]));
    assert_eq!((rig.poisoned(), rig.get(MAILBOX - 0x100)), (vec![], 0));
}

#[test]
fn a_scan_reports_the_poison_in_its_range_once() {
    let rig = Rig::new();
    assert_eq!(rig.send(0x4305, &[]), Err(0x03));
    for line in [0x40u64, 0x2000] {
        rig.send(0x4301, &line.to_le_bytes()).unwrap();
    }
    let range = [0x1000u64, 1000].map(u64::to_le_bytes).concat();
    rig.complete(0x4304, &[&range[..], &[0]].concat());
    let results = rig.send(0x4305, &[]).unwrap();
    assert_eq!((results[0x12], &results[0x20..0x22]), (1, &[3, 0x20][..]));
    assert_eq!(rig.send(0x4305, &[]).unwrap()[0x12], 0);
    assert_eq!(rig.send(0x0100, &[2]).unwrap().len(), 0xa0);
}

#[test]
fn firmware_comes_in_order_into_the_spare_slot_and_runs_after_a_reset() {
    let cards = cards();
    let rig = Rig::with(cards.clone());
    let part = |action, slot, offset, text: &[u8]| {
        let mut input = vec![0; 0x100];
        input[..5].copy_from_slice(&[action, slot, 0, 0, offset]);
        input[0x80..][..text.len()].copy_from_slice(text);
        input
    };
    let revision = || rig.send(0x4000, &[]).unwrap()[..7].to_vec();
    assert_eq!(rig.send(0x0202, &[1, 2]), Err(0x0b));
    assert_eq!(rig.send(0x0201, &part(2, 0, 0, b"")), Err(0x09));
    rig.send(0x0201, &part(1, 0, 0, b"v2.0\nmore")).unwrap();
    assert_eq!(rig.send(0x0201, &part(0, 2, 0, b"")), Err(0x08));
    assert_eq!(rig.send(0x0201, &part(3, 2, 2, b"")), Err(0x09));
    assert_eq!(rig.send(0x0201, &part(3, 1, 1, b"")), Err(0x0b));
    rig.complete(0x0201, &part(3, 2, 1, b"rest"));
    rig.send(0x0202, &[1, 2]).unwrap();
    assert_eq!(rig.send(0x0200, &[]).unwrap()[..2], [2, 2 << 3 | 1]);
    assert_eq!(revision(), b"cxlpod\0");
    cards[1].power_off();
    assert_eq!(revision(), b"v2.0\0\0\0");
    rig.send(0x0202, &[0, 1]).unwrap();
    assert_eq!(revision(), b"cxlpod\0");
}

#[derive(Clone, Debug)]
enum Step {
    Store(u64, u32),
    Send(u32, Vec<u8>),
    Replug,
}

fn step() -> impl Strategy<Value = Step> {
    let components = select(vec![DEVICES[0], DEVICES[1], SWITCH, 0xf000_0000]);
    let decoders = (components, 0..24u64).prop_map(|(base, word)| base + 0x1210 + 4 * word);
    let functions = select(vec![
        1u64 << 20,
        2 << 20,
        3 << 20,
        3 << 20 | 1 << 15,
        4 << 20,
        5 << 20,
    ]);
    let configs = (functions, 0..0x200u64).prop_map(|(base, at)| base + at);
    let unit = UNIT as u32;
    let likely = select(vec![0, 1, 2, 0x100, 0x1200, 0x1210, 0x1220, unit, 2 * unit]);
    let store = (
        prop_oneof![4 => decoders, 1 => configs, 1 => MAILBOX..MAILBOX + 0x30],
        prop_oneof![4 => likely, 1 => any::<u32>()],
    );
    let command = (
        select(vec![
            0x0100u32, 0x0200, 0x0300, 0x0400, 0x4100, 0x4200, 0x4300, 0x4400,
        ]),
        0..6u32,
        select(vec![0, 1, 2, 4, 8, 9, 12, 16, 17, 24, 72, 128, 256]),
        vec(
            prop_oneof![4 => Just(0), 1 => 0..5u8, 1 => any::<u8>()],
            256,
        ),
    );
    prop_oneof![
        30 => store.prop_map(|(address, value)| Step::Store(address, value)),
        8 => command.prop_map(|(set, it, len, input)| Step::Send(set + it, input[..len].into())),
        1 => Just(Step::Replug),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(0xc31),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// `Machine` checks each slot.
    #[test]
    fn no_driver_maps_outside_the_window_or_breaks_the_mailbox(steps in vec(step(), 1..300)) {
        let rig = Rig::new();
        for step in steps {
            match step {
                Step::Store(address, value) => _ = rig.set(address, value),
                Step::Send(opcode, input) => _ = rig.send(opcode, &input),
                Step::Replug => {
                    rig.2.unplug(0);
                    assert!(rig.slots().is_empty());
                    rig.2.plug(0);
                }
            }
        }
        assert_eq!(rig.send(0x4000, &[]).unwrap()[0x10], 1);
    }
}
