//! The report as one page that needs no script, font or network.

use std::fmt::{self, Write};

use super::chart::{Axis, Chart, Series};
use super::units::Decimal;
use super::{Count, Interval, Micros, Report};

impl Report {
    /// A self-contained page with the figures and plots of throughput and latency.
    pub fn to_html(&self) -> String {
        Page(self).to_string()
    }
}

struct Page<'a>(&'a Report);

impl fmt::Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let report = self.0;
        let target = report.target;
        let started = super::timestamp(report.started_at).strftime("%Y-%m-%d %H:%M:%S UTC");
        let (class, verdict) =
            if report.is_clean() { ("good", "Passed") } else { ("bad", "Failed") };
        writeln!(
            f,
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Load test of {target}</title>
<link rel="icon" href="data:,">
<style>{style}</style>
<main>
<header><div><h1>Load test of {target}</h1>
<p>DirectIP mobile-originated messages, {started}</p></div>
<span class="verdict {class}">{verdict}</span></header>"#,
            style = include_str!("style.css")
        )?;
        for note in report.notes() {
            writeln!(f, r#"<p class="note">{}</p>"#, Escaped(&note))?;
        }
        self.tiles(f)?;
        if !report.failures.is_empty() {
            let rows = report.failures.iter();
            table(f, "Failures", rows.map(|(reason, &n)| (Count(n).to_string(), reason.clone())))?;
        }
        self.throughput().fmt(f)?;
        if report.confirmed > 0 {
            write!(f, "{}{}", self.latency_over_time(), self.latency_by_percentile())?;
        }
        f.write_str(r#"<div class="tables">"#)?;
        table(f, "Run", report.facts().into_iter().map(|(name, value)| (name.to_owned(), value)))?;
        let percentiles = report.latency_us.columns().into_iter();
        table(
            f,
            "Latency",
            percentiles.map(|(name, micros)| (name.to_owned(), self.time(micros))),
        )?;
        let version = env!("CARGO_PKG_VERSION");
        writeln!(f, "</div><footer>burstline-loadtest {version}</footer></main></html>")
    }
}

impl Page<'_> {
    fn time(&self, micros: u64) -> String {
        if self.0.confirmed == 0 { "none".to_owned() } else { Micros(micros).to_string() }
    }

    fn tiles(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let report = self.0;
        let tiles = [
            ("Messages a second", Decimal(report.per_second).to_string()),
            (
                if report.confirm { "Confirmed" } else { "Taken" },
                Count(report.confirmed).to_string(),
            ),
            ("Failed", Count(report.failed).to_string()),
            ("Median latency", self.time(report.latency_us.p50)),
            ("p99 latency", self.time(report.latency_us.p99)),
        ];
        f.write_str(r#"<dl class="tiles">"#)?;
        for (name, value) in tiles {
            write!(f, "<div><dt>{name}</dt><dd>{value}</dd></div>")?;
        }
        writeln!(f, "</dl>")
    }

    fn throughput(&self) -> Chart {
        let rate = |count: fn(&Interval) -> u64| {
            self.over_time(|i| Some(count(i) as f64 / i.length.as_secs_f64().max(1e-6)))
        };
        let confirmed = rate(|interval| interval.confirmed);
        let mut series = vec![Series { name: "confirmed", colour: "blue", points: confirmed }];
        if self.0.failed > 0 {
            series.push(Series { name: "failed", colour: "red", points: rate(|i| i.failed) });
        }
        let points = series.iter().flat_map(|series| series.points.iter().flatten());
        let y =
            Axis::linear(points.fold(0.0, |max, p| p.1.max(max)), 5, |v| Decimal(v).to_string());
        Chart { title: "Messages a second", x: self.time_axis(), y, series }
    }

    fn latency_over_time(&self) -> Chart {
        let line = |name, colour, micros: fn(&Interval) -> u64| Series {
            name,
            colour,
            points: self.over_time(|i| (i.confirmed > 0).then(|| decades(micros(i)))),
        };
        let series = vec![
            line("max", "grey", |interval| interval.latency.max),
            line("p99", "amber", |interval| interval.latency.p99),
            line("p50", "blue", |interval| interval.latency.p50),
        ];
        Chart { title: "Latency over time", x: self.time_axis(), y: self.latency_axis(), series }
    }

    /// The chart of latency by percentile. Its x axis counts nines, which spreads out the tail.
    fn latency_by_percentile(&self) -> Chart {
        const STEPS: u32 = 200;
        let nines = (self.0.confirmed as f64).log10().ceil().clamp(1.0, 6.0);
        let points = (0..=STEPS).map(|step| {
            let x = nines * f64::from(step) / f64::from(STEPS);
            Some((x, decades(self.0.distribution.at(1.0 - 10_f64.powf(-x)))))
        });
        let percent = |nines: i32| {
            let decimals = (nines - 2).max(0) as usize;
            format!("{:.decimals$}%", 100.0 - 100.0 * 10_f64.powi(-nines))
        };
        Chart {
            title: "Latency by percentile",
            x: Axis::whole(0.0, nines, percent),
            y: self.latency_axis(),
            series: vec![Series { name: "whole run", colour: "blue", points: points.collect() }],
        }
    }

    fn over_time(&self, y: impl Fn(&Interval) -> Option<f64>) -> Vec<Option<(f64, f64)>> {
        let point = |i: &Interval| Some(((i.start + i.length / 2).as_secs_f64(), y(i)?));
        self.0.intervals.iter().map(point).collect()
    }

    fn time_axis(&self) -> Axis {
        let last = self.0.intervals.last().map_or(0.0, |i| (i.start + i.length / 2).as_secs_f64());
        Axis::linear(last.max(0.01), 10, |seconds| format!("{} s", Decimal(seconds)))
    }

    fn latency_axis(&self) -> Axis {
        let latency = self.0.latency_us;
        let label = |power: i32| Micros(10_u64.pow(power.unsigned_abs())).to_string();
        Axis::whole(decades(latency.min), decades(latency.max), label)
    }
}

fn decades(micros: u64) -> f64 {
    (micros.max(1) as f64).log10()
}

fn table(
    f: &mut fmt::Formatter<'_>,
    title: &str,
    rows: impl Iterator<Item = (String, String)>,
) -> fmt::Result {
    write!(f, "<section><h2>{title}</h2><table>")?;
    for (name, value) in rows {
        writeln!(f, r#"<tr><th scope="row">{}<td>{}"#, Escaped(&name), Escaped(&value))?;
    }
    writeln!(f, "</table></section>")
}

/// Text that is escaped for use between HTML tags.
struct Escaped<'a>(&'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            _ => f.write_char(c),
        })
    }
}
