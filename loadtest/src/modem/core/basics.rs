//! The commands that are not about messages: settings, identity, signal and time.

use burstline_directip::Coordinates;
use jiff::tz::Offset;

use super::Modem;
use super::command::Argument::{self, Absent, Read, Test};
use super::command::Invalid;
use super::port::Settings;
use crate::gateway::Time;

/// The length of one tick of the network's clock, which is one radio frame.
const TICK_MILLIS: u128 = 90;
/// The radius of the sphere on which `-MSGEO` gives positions, and the step that it rounds them to.
const GRID_RADIUS_KM: f64 = 6376.0;
const GRID_STEP_KM: f64 = 4.0;
const FIRMWARE_VERSION: &str = concat!("burstline-", env!("CARGO_PKG_VERSION"));

impl Modem {
    pub(super) fn run_basic(
        &mut self,
        now: Time,
        name: &str,
        argument: &Argument,
    ) -> Result<(), Invalid> {
        let (port, config) = (&mut self.port, &self.config);
        // The counter has 32 bits, and wraps after twelve years.
        let ticks = |time: Time| (time.since(config.epoch).as_millis() / TICK_MILLIS) as u32;
        let ring_alert = u8::from(self.ring_alert.is_some());
        let profile = || argument.flag().map(usize::from);
        match (name, argument) {
            ("E", _) => port.settings.echo = argument.flag()?,
            ("Q", _) => port.settings.quiet = argument.flag()?,
            ("V", _) => port.settings.verbose = argument.flag()?,
            ("&W", _) => self.profiles[profile()?] = port.settings,
            ("Z", _) => port.settings = self.profiles[profile()?],
            ("&F", _) => {
                argument.number(0..=0)?;
                port.settings = Settings::factory(config.ring_indication);
            }
            ("*R", _) => self.radio.enabled = argument.flag()?,

            // These commands have no effect: there are no control lines, baud rate or power cycle.
            ("&D", _) => _ = argument.number(0..=3)?,
            ("&K", _) if matches!(argument.number(0..=6)?, 0 | 3 | 4 | 6) => {}
            ("&Y", _) => _ = profile()?,
            ("+IPR", _) => _ = argument.number(1..=9)?,
            ("*F", Absent) => {}

            ("+CGSN" | "+GSN", Absent) => port.line(config.imei),
            ("+CGMI" | "+GMI", Absent) => port.line("Iridium"),
            ("+CGMM" | "+GMM", Absent) => port.line(format_args!("IRIDIUM {}", config.model)),
            ("+CGMR" | "+GMR", Absent) => {
                port.line(format_args!("Call Processor Version: {FIRMWARE_VERSION}"));
            }
            ("I", _) if argument.number(3..=3).is_ok() => port.line(FIRMWARE_VERSION),
            ("+CSQ" | "+CSQF", Absent) => {
                port.line(format_args!("{name}:{}", self.radio.signal().0))
            }
            ("+CSQ" | "+CSQF", Test) => port.line(format_args!("{name}:(0-5)")),
            ("+CRIS", Absent) => port.line(format_args!("+CRIS:000,00{ring_alert}")),
            ("+CRISX", Absent) => {
                port.line(format_args!(
                    "+CRISX:000,00{ring_alert},{:08x}",
                    self.ring_alert.map_or(0, ticks)
                ));
            }
            ("+CIER", Test) => port.line("+CIER:(0-1),(0-1),(0-1),(0-1)"),
            ("+CIER", Read) => {
                let [mode, signal, service, antenna] = port.settings.indicators.map(u8::from);
                port.line(format_args!("+CIER:{mode},{signal},{service},{antenna}"));
            }
            ("+CIER", _) => {
                let (given, indicators) = (argument.numbers()?, &mut port.settings.indicators);
                if given.len() > indicators.len() || given.iter().any(|flag| *flag > 1) {
                    return Err(Invalid);
                }
                indicators.iter_mut().zip(given).for_each(|(on, flag)| *on = flag == 1);
                self.indicated = [None; 3];
            }
            ("-MSSTM", Absent) if self.radio.has_service() => {
                port.line(format_args!("-MSSTM: {:08x}", ticks(now)));
            }
            ("-MSSTM", Absent) => port.line("-MSSTM: no network service"),
            ("-MSGEO" | "-MSGEOS", Absent) => {
                let [x, y, z] = self.radio.conditions.position.map_or([0; 3], grid_position);
                port.line(format_args!("-MSGEO: {x},{y},{z},{:08x}", ticks(now)));
            }
            ("+CCLK", Read) => {
                let utc = Offset::UTC.to_datetime(now.timestamp());
                let (year, rest) = (utc.year() % 100, utc.strftime("%m/%d,%H:%M:%S"));
                port.line(format_args!("+CCLK:{year:02}/{rest}"));
            }
            _ => return Err(Invalid),
        }
        Ok(())
    }

    /// Reports each indicator that `+CIER` asked for, if it is new or has changed.
    pub(super) fn indicate(&mut self) {
        let [reporting, wanted @ ..] = self.port.settings.indicators;
        let values = [self.radio.signal().0, self.radio.has_service().into(), 0];
        for (index, value) in values.into_iter().enumerate() {
            if reporting && wanted[index] && self.indicated[index] != Some(value) {
                self.port.line(format_args!("+CIEV:{index},{value}"));
                self.indicated[index] = Some(value);
            }
        }
    }
}

/// A position as kilometres from the Earth's centre towards 0° east, 90° east and the North Pole.
fn grid_position(position: Coordinates) -> [i32; 3] {
    let (north, east) = (position.latitude().to_radians(), position.longitude().to_radians());
    [north.cos() * east.cos(), north.cos() * east.sin(), north.sin()]
        .map(|share| ((share * GRID_RADIUS_KM / GRID_STEP_KM).round() * GRID_STEP_KM) as i32)
}
