//! Which commands a device has, and those that describe it or reach its labels.

use std::ops::RangeInclusive;
use std::time::Instant;

use cxlpod_memory::{CAPACITY_UNIT, Extent};
use cxlpod_pci::RegisterFile;

use super::{
    Device, Failure, PAYLOAD_LEN, Reply, events, firmware, health, poison, sanitize, scan,
};
use crate::Media;

const EFFECTS_LOG_UUID: [u8; 16] = 0x0da9c0b5_bf41_4b78_8f79_96b1623b3f17_u128.to_be_bytes();

// What a command changes, as the effects log says it.
const NOTHING: u16 = 0;
const AFTER_COLD_RESET: u16 = 1;
const CONFIGURATION: u16 = 1 << 1;
const DATA: u16 = 1 << 2;
const POLICY: u16 = 1 << 3;
const LOG: u16 = 1 << 4;
const SECURITY: u16 = 1 << 5;
const BACKGROUND: u16 = 1 << 6;

type Handler = fn(&mut Device, &RegisterFile) -> Reply;

pub struct Command {
    pub opcode: u16,
    effects: u16,
    /// How long its input may be. The handler can rely on that.
    pub input: RangeInclusive<usize>,
    pub run: Handler,
}

impl Command {
    /// Only one that does can be under way.
    pub fn uses_background(&self) -> bool {
        self.effects & BACKGROUND != 0
    }
}

const fn command(opcode: u16, effects: u16, input: RangeInclusive<usize>, run: Handler) -> Command {
    Command {
        opcode,
        effects,
        input,
        run,
    }
}

static ESSENTIAL: [Command; 4] = [
    command(0x0301, POLICY, 8..=8, set_timestamp),
    command(0x0400, NOTHING, 0..=0, get_supported_logs),
    command(0x0401, NOTHING, 24..=24, get_log),
    command(0x4000, NOTHING, 0..=0, identify),
];

static MANAGEMENT: [Command; 23] = [
    command(0x0100, NOTHING, 1..=1, events::get_records),
    command(0x0101, LOG, 6..=PAYLOAD_LEN, events::clear_records),
    command(0x0102, NOTHING, 0..=0, events::get_policy),
    command(0x0103, POLICY, 4..=5, events::set_policy),
    command(0x0200, NOTHING, 0..=0, firmware::get_info),
    command(
        firmware::TRANSFER,
        BACKGROUND,
        firmware::PART_UNIT..=PAYLOAD_LEN,
        firmware::transfer,
    ),
    command(
        0x0202,
        AFTER_COLD_RESET | CONFIGURATION,
        2..=2,
        firmware::activate,
    ),
    command(0x0300, NOTHING, 0..=0, get_timestamp),
    command(0x4100, NOTHING, 0..=0, get_partition_info),
    command(0x4200, NOTHING, 0..=0, health::get_info),
    command(0x4201, NOTHING, 0..=0, health::get_alerts),
    command(0x4202, POLICY, 12..=12, health::set_alerts),
    command(0x4203, NOTHING, 0..=0, health::get_shutdown_state),
    command(0x4204, POLICY, 1..=1, health::set_shutdown_state),
    command(0x4300, NOTHING, 16..=16, poison::get_list),
    command(0x4301, DATA, 8..=8, poison::inject),
    command(0x4302, DATA, 72..=72, poison::clear),
    command(0x4303, NOTHING, 16..=16, scan::get_capabilities),
    command(scan::SCAN_MEDIA, BACKGROUND, 17..=17, scan::start),
    command(0x4305, NOTHING, 0..=0, scan::get_results),
    command(
        sanitize::SANITIZE,
        DATA | SECURITY | BACKGROUND,
        0..=0,
        sanitize::sanitize,
    ),
    command(0x4401, DATA | SECURITY, 0..=0, sanitize::secure_erase),
    command(0x4500, NOTHING, 0..=0, sanitize::get_security_state),
];

static LABELS: [Command; 2] = [
    command(0x4102, NOTHING, 8..=8, get_labels),
    command(0x4103, CONFIGURATION | DATA, 8..=PAYLOAD_LEN, set_labels),
];

pub fn of(media: Option<&Media>) -> Vec<&'static Command> {
    let management = MANAGEMENT.iter().filter(|_| media.is_some());
    let has_labels = media.is_some_and(|media| media.labels.is_some());
    let labels = LABELS.iter().filter(|_| has_labels);
    ESSENTIAL.iter().chain(management).chain(labels).collect()
}

fn set_timestamp(device: &mut Device, input: &RegisterFile) -> Reply {
    device.clock = Some((input.u64(0), Instant::now()));
    Ok(Vec::new())
}

fn get_timestamp(device: &mut Device, _: &RegisterFile) -> Reply {
    Ok(device.now().to_le_bytes().into())
}

fn effects_log(device: &Device) -> Vec<u8> {
    let fields = (device.commands.iter()).flat_map(|it| [it.opcode, it.effects]);
    fields.flat_map(u16::to_le_bytes).collect()
}

fn get_supported_logs(device: &mut Device, _: &RegisterFile) -> Reply {
    let size = effects_log(device).len() as u32;
    let (count, size) = (1u64.to_le_bytes(), size.to_le_bytes());
    Ok([&count[..], &EFFECTS_LOG_UUID, &size].concat())
}

fn get_log(device: &mut Device, input: &RegisterFile) -> Reply {
    if !input.bytes(0).starts_with(&EFFECTS_LOG_UUID) {
        return Err(Failure::InvalidLog);
    }
    let (log, [offset, len]) = (
        effects_log(device),
        [16, 20].map(|at| input.u32(at) as usize),
    );
    let part = log.get(offset..offset + len);
    part.map(<[u8]>::to_vec).ok_or(Failure::InvalidInput)
}

fn identify(device: &mut Device, _: &RegisterFile) -> Reply {
    let [volatile, persistent] = device.capacities.map(|bytes| bytes / CAPACITY_UNIT);
    let mut reply = RegisterFile::new(0x43);
    reply.set(0, device.media.condition().firmware.revision());
    reply.set_u64(0x10, volatile + persistent);
    reply.set_u64(0x18, volatile);
    reply.set_u64(0x20, persistent);
    if device.commands.len() > ESSENTIAL.len() {
        (0..4).for_each(|log| reply.set_u16(0x30 + 2 * log, events::CAPACITY as u16));
        let labels = device.media.labels.as_ref().map_or(0, Extent::size);
        reply.set_u32(0x38, labels as u32);
        reply.set_u16(0x3c, poison::LIMIT as u16); // In the list.
        reply.set_u16(0x3f, poison::LIMIT as u16); // Injected.
    }
    Ok(reply.bytes(0).to_vec())
}

/// The split cannot be changed, so none is pending.
fn get_partition_info(device: &mut Device, _: &RegisterFile) -> Reply {
    let [volatile, persistent] = device.capacities.map(|bytes| bytes / CAPACITY_UNIT);
    Ok([volatile, persistent, 0, 0].map(u64::to_le_bytes).concat())
}

fn labels(device: &Device, offset: u32, len: usize) -> Result<Extent, Failure> {
    let all = device.media.labels.as_ref().filter(|_| len <= PAYLOAD_LEN);
    let part = all.and_then(|all| all.part(offset.into(), len as u64));
    part.ok_or(Failure::InvalidInput)
}

fn get_labels(device: &mut Device, input: &RegisterFile) -> Reply {
    Ok(labels(device, input.u32(0), input.u32(4) as usize)?.load())
}

fn set_labels(device: &mut Device, input: &RegisterFile) -> Reply {
    let data = input.bytes(8);
    labels(device, input.u32(0), data.len())?.store(data);
    Ok(Vec::new())
}
