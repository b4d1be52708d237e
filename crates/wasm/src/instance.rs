//! Running a plugin on one thread.

use std::sync::Arc;

use burstline_core::event::{Event, Problem};
use burstline_directip::Imei;
use wasmtime::Store;

use super::fault::Limit;
use super::output::refusal;
use super::sandbox::Sandbox;
use super::{Decoded, Encoded, Fault, Mode, Plugin, v1};

/// A running plugin. It starts on first use, and restarts after a trap, which leaves its memory
/// unusable.
pub struct Instance {
    plugin: Arc<Plugin>,
    running: Option<Running>,
    fuel_used: u64,
}

struct Running {
    store: Store<Sandbox>,
    exports: v1::Exports,
}

impl Instance {
    pub fn new(plugin: Arc<Plugin>) -> Self {
        Self { plugin, running: None, fuel_used: 0 }
    }

    /// The fuel that the latest call used.
    pub fn fuel_used(&self) -> u64 {
        self.fuel_used
    }

    pub fn configure(&mut self) -> Result<(), Fault> {
        self.running = Some(self.start()?);
        Ok(())
    }

    pub fn decode(
        &mut self,
        event: &Event<'_>,
        mode: Mode,
        state: Option<&[u8]>,
    ) -> Result<Decoded, Fault> {
        let output =
            self.call(event.imei, |store, exports| v1::decode(store, exports, event, mode, state))?;
        output.check(&self.plugin.limits)
    }

    pub fn encode(
        &mut self,
        imei: Imei,
        command: &str,
        state: Option<&[u8]>,
    ) -> Result<Encoded, Fault> {
        let output = self
            .call(Some(imei), |store, exports| v1::encode(store, exports, imei, command, state))?;
        output.check(&self.plugin.limits)
    }

    fn call<T>(
        &mut self,
        imei: Option<Imei>,
        call: impl Fn(&mut Store<Sandbox>, &v1::Exports) -> wasmtime::Result<Result<T, Problem>>,
    ) -> Result<T, Fault> {
        loop {
            let is_fresh = self.running.is_none();
            if is_fresh {
                self.configure()?;
            }
            let Running { store, exports } = self.running.as_mut().expect("started above");
            store.data_mut().imei = imei;
            let outcome = metered(&self.plugin, store, |store| call(store, exports));
            self.fuel_used = self.plugin.limits.fuel as u64 - store.get_fuel().unwrap_or(0);
            if outcome.is_err() {
                self.running = None;
            }
            match outcome {
                // Earlier calls may have leaked the memory, so a fresh instance tries again.
                Err(Fault::Limit(Limit::Memory, _)) if !is_fresh => {}
                outcome => return outcome?.map_err(refusal),
            }
        }
    }

    fn start(&self) -> Result<Running, Fault> {
        let plugin = &self.plugin;
        let limits = &plugin.limits;
        let mut store = Store::new(&plugin.code.engine, Sandbox::new(plugin.clone()));
        store.limiter(|sandbox| sandbox);
        store.epoch_deadline_callback(|mut store| store.data_mut().check_time());
        // Bounds what is copied out of the plugin before its size can be checked exactly.
        store.set_hostcall_fuel(limits.output + limits.state + 128 * limits.records + (1 << 20));
        let (exports, configured) = metered(plugin, &mut store, |store| {
            let exports = plugin.code.ready.instantiate(&mut *store)?;
            let configured = v1::configure(store, &exports, &plugin.settings)?;
            Ok((exports, configured))
        })?;
        configured.map_err(|why| refusal(Problem::new("bad_settings", why)))?;
        Ok(Running { store, exports })
    }
}

/// Runs `call` with the full amount of fuel and a new deadline.
fn metered<T>(
    plugin: &Plugin,
    store: &mut Store<Sandbox>,
    call: impl FnOnce(&mut Store<Sandbox>) -> wasmtime::Result<T>,
) -> Result<T, Fault> {
    let limits = &plugin.limits;
    store.data_mut().busy_since = None;
    store.set_epoch_deadline(1);
    let outcome = store.set_fuel(limits.fuel as u64).and_then(|()| call(store));
    let error_output = store.data_mut().take_error_output();
    outcome.map_err(|error| Fault::of(&error, &error_output, limits))
}
