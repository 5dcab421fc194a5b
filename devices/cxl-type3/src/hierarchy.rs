//! A host bridge at work: its ports, its switch and its devices, under one lock.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex};

use cxlpod_memory::Extent;
use cxlpod_pci::{
    Address, Aer, Bus, ConfigSpace, ErrorMessage, MsiSink, Overlap, Port, Registers, Slot,
};

use crate::component::{Below, Component, port_registers};
use crate::endpoint::{DECODERS, Endpoint};
use crate::functions::SwitchPorts;
use crate::mailbox::Mailbox;
use crate::routes::Route;
use crate::{BLOCK, Fault, HostBridge, Media, Place, ProtocolError, Refusal};

/// The machine that a host bridge is part of.
pub trait Host: MsiSink {
    /// Makes `memory` appear at `address`, which is in one of the bridge's windows.
    fn map(&self, address: u64, memory: &Extent) -> io::Result<()>;

    /// Takes away what was mapped at `address`.
    fn unmap(&self, address: u64);

    /// Says that the line at `address` has become poisoned, or has ceased to be.
    fn set_poisoned(&self, _address: u64, _is_poisoned: bool) {}
}

/// The devices of one [`DeviceSet`](crate::DeviceSet).
#[derive(Clone, Debug)]
pub struct Population {
    /// What each holds.
    pub media: Vec<Arc<Media>>,
    /// Whether they are plugged in at boot.
    pub plugged: bool,
}

/// All that is below one host bridge. Devices that are not behind a switch are in hot-plug slots.
pub struct Hierarchy {
    bridge: HostBridge,
    /// None for a [`Link`](crate::Link), in which nothing changes.
    host: Option<Arc<dyn Host>>,
    sockets: Vec<Socket>,
    switch: Option<SwitchPorts>,
    /// Locked before any port or media.
    state: Mutex<State>,
}

struct Socket {
    place: Place,
    port: Arc<Port>,
    aer: Option<Aer>,
    media: Option<Arc<Media>>,
}

struct State {
    /// The host bridge's registers, and then the switch's.
    levels: Vec<Component>,
    /// What is in each socket.
    endpoints: Vec<Option<Endpoint>>,
    /// What the host has mapped.
    routes: Vec<Route>,
    /// The addresses that the host knows to be poisoned.
    poisoned: BTreeSet<u64>,
}

#[derive(Clone, Copy)]
enum Block {
    Level(usize),
    Config(usize),
    Component(usize),
    Mailbox(usize),
}

impl Hierarchy {
    /// Powers up with one population for each set, and maps what firmware has committed.
    pub fn new(
        bridge: HostBridge,
        populations: &[Population],
        host: Arc<dyn Host>,
    ) -> io::Result<Arc<Self>> {
        let this = Self::build(bridge, populations, Some(host));
        this.media().for_each(|media| media.add_host(&this));
        this.remap(&mut this.state.lock().unwrap())?;
        Ok(this)
    }

    /// Returns once no other host of a shared device can reach this one.
    pub fn power_off(&self) {
        self.media().for_each(|media| media.remove_host(self));
    }

    fn media(&self) -> impl Iterator<Item = &Arc<Media>> {
        self.sockets.iter().flat_map(|socket| &socket.media)
    }

    pub(crate) fn fixed(bridge: HostBridge) -> Arc<Self> {
        let this = Self::build(bridge, &[], None);
        let mut state = this.state.lock().unwrap();
        state.levels[0].fixed = true;
        (state.endpoints.iter_mut().flatten()).for_each(|it| it.component.fixed = true);
        drop(state);
        this
    }

    fn build(bridge: HostBridge, sets: &[Population], host: Option<Arc<dyn Host>>) -> Arc<Self> {
        let socket = |place: Place| {
            let slot = host.clone().filter(|_| !bridge.switch).map(|sink| Slot {
                number: place.bus,
                sink,
            });
            let (port, aer) = bridge.port(place, slot);
            Socket {
                place,
                port: port.into(),
                aer,
                media: sets.get(place.set).map(|it| it.media[place.way].clone()),
            }
        };
        let sockets: Vec<_> = bridge.places().map(socket).collect();
        let decoders = match host {
            Some(_) => DECODERS.max(2 * bridge.sets.len()),
            None => 1,
        };
        let ports = [bridge.switch.then_some(1), Some(sockets.len() as u8)];
        let level = |ports| Component::new(Below::Ports(ports), decoders);
        let state = Mutex::new(State {
            levels: ports.into_iter().flatten().map(level).collect(),
            endpoints: sockets.iter().map(|_| None).collect(),
            routes: Vec::new(),
            poisoned: BTreeSet::new(),
        });
        let this = Self {
            switch: bridge.switch.then(|| bridge.switch_ports()),
            bridge,
            host,
            sockets,
            state,
        };
        for set in 0..this.bridge.sets.len() {
            if sets.get(set).is_none_or(|it| it.plugged) {
                this.plug(set);
                this.act_as_firmware(set);
            }
        }
        this.into()
    }

    fn act_as_firmware(&self, index: usize) {
        let (set, state) = (&self.bridge.sets[index], &mut *self.state.lock().unwrap());
        let ports: Vec<_> = self.members(index).map(|device| device as u8).collect();
        for window in set.windows().filter(|_| set.committed) {
            let (last, above) = state.levels.split_last_mut().expect("there is a bridge");
            (above.iter_mut()).for_each(|it| it.program(window, set.granularity, &[0]));
            last.program(window, set.granularity, &ports);
            let endpoints = &mut state.endpoints[ports[0].into()..][..ports.len()];
            for endpoint in endpoints.iter_mut().flatten() {
                endpoint.component.program(window, set.granularity, &ports);
            }
        }
    }

    fn members(&self, set: usize) -> impl Iterator<Item = usize> {
        (0..self.sockets.len()).filter(move |&device| self.sockets[device].place.set == set)
    }

    /// Puts every register on a host's memory bus, whose ECAM region starts at `ecam`.
    pub fn attach(self: &Arc<Self>, bus: &mut Bus, ecam: u64) -> Result<(), Overlap> {
        let view = |block| Arc::new(View(self.clone(), block)) as Arc<dyn Registers>;
        let on_bus = |bus| Address { bus, device: 0 };
        let mut functions = Vec::new();
        let of_port = || Arc::new(Mutex::new(port_registers())) as Arc<dyn Registers>;
        let mut blocks = vec![(self.bridge.registers, view(Block::Level(0)))];
        for (device, Socket { place, port, .. }) in self.sockets.iter().enumerate() {
            functions.push((on_bus(place.bus), view(Block::Config(device))));
            functions.push((place.port, port.clone()));
            blocks.push((place.bar, view(Block::Component(device))));
            blocks.push((place.bar + BLOCK, view(Block::Mailbox(device))));
            blocks.push((self.bridge.port_bar(*place), of_port()));
        }
        if let Some(switch) = &self.switch {
            functions.push((on_bus(self.bridge.bus), switch.root.clone()));
            functions.push((on_bus(self.bridge.bus + 1), switch.upstream.clone()));
            let [upstream, root] = self.bridge.switch_bars();
            blocks.extend([(upstream, view(Block::Level(1))), (root, of_port())]);
        }
        for (address, function) in functions {
            bus.insert(ecam + address.ecam_offset(), ConfigSpace::LEN, function)?;
        }
        let mut blocks = blocks.into_iter();
        blocks.try_for_each(|(base, block)| bus.insert(base.into(), BLOCK.into(), block))
    }

    /// Plugs in the devices of a set, with no decoder committed.
    pub fn plug(&self, set: usize) {
        let mut state = self.state.lock().unwrap();
        for device in self.members(set) {
            let Socket {
                place, port, media, ..
            } = &self.sockets[device];
            let fresh = || Endpoint::new(&self.bridge.sets[set], *place, media.clone());
            state.endpoints[device].get_or_insert_with(fresh);
            port.set_occupied(true);
        }
    }

    /// Pulls out the devices of a set, whether the guest is ready or not.
    pub fn unplug(&self, set: usize) {
        let mut state = self.state.lock().unwrap();
        for device in self.members(set) {
            state.endpoints[device] = None;
            self.sockets[device].port.set_occupied(false);
        }
        // Only a new mapping can fail, and there is none.
        let _ = self.remap(&mut state);
    }

    /// Makes one device of a set go wrong, and tells the guest.
    pub fn inject(&self, set: usize, way: usize, fault: Fault) -> Result<(), Refusal> {
        let mut state = self.state.lock().unwrap();
        let device = self.members(set).nth(way).ok_or(Refusal::Absent)?;
        let endpoint = state.endpoints[device].as_mut().ok_or(Refusal::Absent)?;
        let host = self.host.as_deref().ok_or(Refusal::Absent)?;
        if let Fault::Protocol(error) = fault {
            self.report(device, endpoint, error, host);
        } else {
            endpoint.mailbox.inject(fault)?;
            endpoint.signal(host);
        }
        drop(state);
        self.spread_poison(device);
        Ok(())
    }

    fn report(
        &self,
        device: usize,
        endpoint: &mut Endpoint,
        error: ProtocolError,
        host: &dyn Host,
    ) {
        let Socket {
            place, port, aer, ..
        } = &self.sockets[device];
        let source = Address {
            bus: place.bus,
            device: 0,
        };
        let message = endpoint
            .detect(error)
            .map(|class| ErrorMessage { class, source });
        match (message, &self.switch, aer) {
            (Some(message), Some(switch), _) => switch.receive(message, host),
            (Some(message), None, Some(aer)) => port.receive(*aer, message),
            _ => {}
        }
    }

    /// Tells each host of a device what is poisoned now. The caller has not locked the state.
    fn spread_poison(&self, device: usize) {
        if let Some(media) = &self.sockets[device].media {
            media.for_each_host(|it| it.show_poison(&mut it.state.lock().unwrap()));
        }
    }

    fn show_poison(&self, state: &mut State) {
        let in_route = |route: &Route| {
            let media = self.sockets[route.device].media.iter();
            let lines = media.flat_map(|media| media.poisoned_lines());
            lines
                .filter_map(|line| route.host_address(line))
                .collect::<Vec<_>>()
        };
        let now: BTreeSet<_> = state.routes.iter().flat_map(in_route).collect();
        for &line in now.symmetric_difference(&state.poisoned) {
            (self.host.iter()).for_each(|host| host.set_poisoned(line, now.contains(&line)));
        }
        state.poisoned = now;
    }

    /// Brings the host's mappings into line with the decoders.
    fn remap(&self, state: &mut State) -> io::Result<()> {
        let Some(host) = &self.host else {
            return Ok(());
        };
        let mut wanted = Vec::new();
        for (device, endpoint) in state.endpoints.iter().enumerate() {
            let ports = [self.bridge.switch.then_some(0), Some(device as u8)];
            let path: Vec<_> = (state.levels.iter().zip(ports.into_iter().flatten())).collect();
            let decoders = endpoint.iter().flat_map(|it| it.component.committed());
            wanted.extend(decoders.filter_map(|decoder| Route::find(device, decoder, &path)));
        }
        wanted.retain(|Route { decoder, .. }| {
            let mut windows = self.bridge.sets.iter().flat_map(|set| set.windows());
            windows.any(|it| it.start <= decoder.range.start && decoder.range.end <= it.end)
        });
        for gone in state.routes.extract_if(.., |it| !wanted.contains(it)) {
            host.unmap(gone.slot().start);
        }
        wanted.retain(|route| !state.routes.contains(route));
        for route in wanted {
            let memory = self.memory(route.device, route.decoder.start, route.decoder.share());
            host.map(route.slot().start, &memory.ok_or(io::ErrorKind::NotFound)?)?;
            state.routes.push(route);
        }
        self.show_poison(state);
        Ok(())
    }

    fn memory(&self, device: usize, address: u64, len: u64) -> Option<Extent> {
        self.sockets[device].media.as_ref()?.extent(address, len)
    }

    /// The bytes that the host takes for those at a device address.
    fn as_striped(&self, state: &State, device: usize, address: u64, len: u64) -> Option<Extent> {
        let mut own = state.routes.iter().filter(|route| route.device == device);
        let Some(seen_at) = own.find_map(|route| route.host_address(address)) else {
            return self.memory(device, address, len);
        };
        let route = (state.routes.iter()).find(|route| route.slot().contains(&seen_at))?;
        let address = route.decoder.start + (seen_at - route.slot().start);
        self.memory(route.device, address, len)
    }

    fn read(&self, block: Block, offset: u64, data: &mut [u8]) -> Option<()> {
        let mut state = self.state.lock().unwrap();
        if let Block::Mailbox(device) = block {
            state.endpoints[device].as_mut()?.mailbox.catch_up();
        }
        let endpoint = |device: usize| state.endpoints[device].as_ref();
        match block {
            Block::Level(level) => state.levels[level].read(offset, data),
            Block::Config(device) if !self.sockets[device].port.is_up() => return None,
            Block::Config(device) => endpoint(device)?.read_config(offset, data),
            Block::Component(device) => endpoint(device)?.component.read(offset, data),
            Block::Mailbox(device) => endpoint(device)?.mailbox.read(offset, data),
        }
        Some(())
    }

    fn write(&self, block: Block, offset: u64, data: &[u8]) -> Option<()> {
        let state = &mut *self.state.lock().unwrap();
        match block {
            Block::Config(device) if !self.sockets[device].port.is_up() => {}
            Block::Config(device) => state.endpoints[device].as_mut()?.write_config(offset, data),
            Block::Mailbox(device) => {
                let endpoint = state.endpoints[device].as_mut()?;
                let cleared = endpoint.mailbox.write(offset, data);
                endpoint.signal(self.host.as_deref()?);
                let (address, line) = cleared?;
                (self.as_striped(state, device, address, line.len() as u64)?).store(&line);
            }
            Block::Level(_) | Block::Component(_) => {
                let decoder = state.component(block)?.write(offset, data)?;
                if self.remap(state).is_err() {
                    state.component(block)?.refuse(decoder);
                    self.remap(state).ok()?;
                }
            }
        }
        Some(())
    }
}

impl State {
    fn component(&mut self, block: Block) -> Option<&mut Component> {
        match block {
            Block::Level(level) => Some(&mut self.levels[level]),
            Block::Component(device) => Some(&mut self.endpoints[device].as_mut()?.component),
            Block::Config(_) | Block::Mailbox(_) => None,
        }
    }
}

/// One block of registers. Those of a device that is not there read as all ones.
struct View(Arc<Hierarchy>, Block);

impl Registers for View {
    fn read(&self, offset: u64, data: &mut [u8]) {
        if self.0.read(self.1, offset, data).is_none() {
            data.fill(0xff);
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        self.0.write(self.1, offset, data);
        if let Block::Mailbox(device) = self.1
            && Mailbox::is_doorbell(offset, data.len())
        {
            self.0.spread_poison(device);
        }
    }
}
