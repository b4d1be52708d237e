//! The report as text for a terminal, and the phrases that the HTML page also uses.

use std::fmt;

use super::units::Decimal;
use super::{Count, FaultCounts, Micros, Report};

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, value) in self.facts() {
            writeln!(f, "{name:<11}{value}")?;
        }
        if self.confirmed > 0 {
            let columns = self.latency_us.columns();
            write!(f, "\n{:<9}", "Latency")?;
            columns.iter().try_for_each(|(name, _)| write!(f, "{name:>9}"))?;
            write!(f, "\n{:<9}", "")?;
            columns.iter().try_for_each(|&(_, micros)| write!(f, "{:>9}", Micros(micros)))?;
            writeln!(f)?;
        }
        if !self.failures.is_empty() {
            writeln!(f, "\nFailures")?;
            for (reason, &count) in &self.failures {
                writeln!(f, "{:>9}  {reason}", Count(count))?;
            }
        }
        self.notes().iter().try_for_each(|note| writeln!(f, "\n{note}"))
    }
}

impl Report {
    /// The run's settings and results, as labelled lines.
    pub(super) fn facts(&self) -> Vec<(&'static str, String)> {
        let connections = Count(self.connections.into());
        let load = match self.rate {
            Some(rate) => {
                format!("open loop, {} a second, at most {connections} in flight", Decimal(rate))
            }
            None => format!("closed loop, {connections} in flight"),
        };
        let [sent, confirmed, failed] = [self.sent, self.confirmed, self.failed].map(Count);
        let taken = if self.confirm { "confirmed" } else { "taken without confirmation" };
        let (rate, seconds) = (Decimal(self.per_second), Decimal(self.seconds));
        let (driver, cpu) = (self.generator.driver, self.generator.cpu * 100.0);
        let mut facts = vec![
            ("Target", self.target.to_string()),
            ("Devices", format!("{}, seed {}", Count(self.devices.into()), self.seed)),
            ("Load", load),
            ("Generator", format!("{driver}, {cpu:.0}% of a core")),
            ("Messages", format!("{sent} sent, {confirmed} {taken}, {failed} failed")),
            ("Rate", format!("{rate} a second for {seconds} s")),
        ];
        if self.faults != FaultCounts::default() {
            let FaultCounts { split, slow, resets, repeats } = self.faults;
            let [split, slow, resets, repeats] = [split, slow, resets, repeats].map(Count);
            let faults = format!("{split} split, {slow} slow, {resets} reset, {repeats} repeated");
            facts.push(("Faults", faults));
        }
        if self.retries > 0 {
            facts.push(("Retries", Count(self.retries).to_string()));
        }
        facts
    }

    /// The warnings that a reader needs in order to judge the figures.
    pub(super) fn notes(&self) -> Vec<String> {
        let unsent = (self.unsent > 0).then(|| {
            format!(
                "The run fell behind its rate: {} messages were never sent.",
                Count(self.unsent)
            )
        });
        let limit = self.generator.limit.map(|limit| limit.to_string());
        let fallback = self.generator.fallback.as_ref().map(|why| format!("Note: {why}."));
        [unsent, limit, fallback].into_iter().flatten().collect()
    }
}
