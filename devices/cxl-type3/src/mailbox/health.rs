//! Health, its alerts and the shutdown state (CXL 3.1, section 8.2.9.9.3).

use cxlpod_pci::RegisterFile;

use super::{Device, Failure, Reply, Severity};

/// The critical thresholds, in the order of [`Alerts`]: percent of life, and degrees Celsius.
const CRITICAL: [i16; 3] = [90, 85, 0];

const MAINTENANCE_NEEDED: u8 = 1;
const REPLACEMENT_NEEDED: u8 = 1 << 2;

/// The warning thresholds that the host has set: for life used, for heat and for cold.
#[derive(Default)]
pub struct Alerts([Option<i16>; 3]);

impl Device {
    /// How alarming life used and temperature each are.
    pub(super) fn levels(&self) -> [Severity; 2] {
        let condition = self.media.condition();
        let (life, temperature) = (i16::from(condition.life_used), condition.temperature);
        let passed = |[used, hot, cold]: [Option<i16>; 3]| {
            let is_hot = hot.is_some_and(|limit| temperature >= limit);
            let is_cold = cold.is_some_and(|limit| temperature <= limit);
            [used.is_some_and(|limit| life >= limit), is_hot || is_cold]
        };
        let (critical, warning) = (passed(CRITICAL.map(Some)), passed(self.alerts.0));
        [0, 1].map(|at| match (critical[at], warning[at]) {
            (true, _) => Severity::Failure,
            (false, true) => Severity::Warning,
            (false, false) => Severity::Informational,
        })
    }

    pub(super) fn health(&self) -> Vec<u8> {
        let [life, temperature] = self.levels();
        let needs = |level, need| if level == Severity::Failure { need } else { 0 };
        let status = needs(life, REPLACEMENT_NEEDED) | needs(temperature, MAINTENANCE_NEEDED);
        let levels = life as u8 | (temperature as u8) << 2;
        let condition = self.media.condition();
        let mut info = RegisterFile::new(0x12);
        info.set(0, [status, 0, levels, condition.life_used]);
        info.set(4, condition.temperature.to_le_bytes());
        info.set_u32(6, condition.dirty_shutdowns);
        info.bytes(0).to_vec()
    }
}

pub fn get_info(device: &mut Device, _: &RegisterFile) -> Reply {
    Ok(device.health())
}

pub fn get_alerts(device: &mut Device, _: &RegisterFile) -> Reply {
    let warnings = device.alerts.0;
    let valid = (0..3).map(|bit| u8::from(warnings[bit].is_some()) << bit);
    let [used, hot, cold] = warnings.map(Option::unwrap_or_default);
    let mut reply = RegisterFile::new(0x10);
    reply.set(0, [valid.sum(), 0b111, CRITICAL[0] as u8, used as u8]);
    let temperatures = [CRITICAL[1], CRITICAL[2], hot, cold];
    reply.set(4, temperatures.map(i16::to_le_bytes).concat());
    Ok(reply.bytes(0).to_vec())
}

/// A warning must come before the critical alert. Errors are not counted, so they have no alerts.
pub fn set_alerts(device: &mut Device, input: &RegisterFile) -> Reply {
    let [changed, enabled, used] = [0, 1, 2].map(|at| input.bytes(at)[0]);
    let limits = [used.into(), input.u16(4) as i16, input.u16(6) as i16];
    let mut warnings = device.alerts.0;
    for bit in (0..3).filter(|bit| changed & 1 << bit != 0) {
        warnings[bit] = (enabled & 1 << bit != 0).then_some(limits[bit]);
    }
    let [used, hot, cold] = warnings;
    if changed & enabled > 0b111
        || used.is_some_and(|limit| limit >= CRITICAL[0])
        || hot.is_some_and(|limit| limit >= CRITICAL[1])
        || cold.is_some_and(|limit| limit <= CRITICAL[2])
    {
        return Err(Failure::InvalidInput);
    }
    device.alerts = Alerts(warnings);
    Ok(Vec::new())
}

pub fn get_shutdown_state(device: &mut Device, _: &RegisterFile) -> Reply {
    Ok(vec![device.media.condition().is_dirty.into()])
}

pub fn set_shutdown_state(device: &mut Device, input: &RegisterFile) -> Reply {
    device.media.condition().is_dirty = input.bytes(0)[0] & 1 != 0;
    Ok(Vec::new())
}
