//! Line charts as inline SVG, coloured by the page's style sheet.

use std::fmt;

const WIDTH: f64 = 900.0;
const HEIGHT: f64 = 250.0;
const LEFT: f64 = 66.0;
const RIGHT: f64 = WIDTH - 28.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 28.0;

/// An axis: evenly spaced ticks in rising order. The first and last are its ends.
pub(super) struct Axis(Vec<(f64, String)>);

impl Axis {
    /// An axis from 0 to at least `max`, in about `steps` round steps.
    pub(super) fn linear(max: f64, steps: u32, label: impl Fn(f64) -> String) -> Self {
        let max = if max > 0.0 { max } else { 1.0 };
        let rough = max / f64::from(steps);
        let decade = 10_f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0].map(|m| m * decade).into_iter().find(|&step| step >= rough);
        let step = step.unwrap_or(10.0 * decade);
        let ticks = (0..=(max / step).ceil() as u32).map(|n| f64::from(n) * step);
        Self(ticks.map(|value| (value, label(value))).collect())
    }

    /// An axis for logarithms, with a tick at every whole number from below `min` to above `max`.
    pub(super) fn whole(min: f64, max: f64, label: impl Fn(i32) -> String) -> Self {
        let first = min.floor() as i32;
        let last = (max.ceil() as i32).max(first + 1);
        Self((first..=last).map(|n| (f64::from(n), label(n))).collect())
    }

    fn place(&self, value: f64, from: f64, to: f64) -> f64 {
        let (min, max) = (self.0[0].0, self.0[self.0.len() - 1].0);
        from + (value - min) / (max - min) * (to - from)
    }
}

pub(super) struct Series {
    pub name: &'static str,
    /// The line's colour, as a class in the style sheet.
    pub colour: &'static str,
    /// The line's points. `None` leaves a gap.
    pub points: Vec<Option<(f64, f64)>>,
}

/// A line chart. Its text never comes from a user or a server, so it is not escaped.
pub(super) struct Chart {
    pub title: &'static str,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<figure><figcaption><h2>{}</h2>", self.title)?;
        for Series { name, colour, .. } in &self.series {
            write!(f, r#"<span class="key {colour}">{name}</span>"#)?;
        }
        let title = self.title;
        writeln!(f, "</figcaption>")?;
        writeln!(f, r#"<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">"#)?;
        for (value, label) in &self.y.0 {
            let (x, y) = (LEFT - 10.0, self.y.place(*value, BOTTOM, TOP));
            writeln!(f, r#"<path class="grid" d="M{LEFT} {y:.1}H{RIGHT}"/>"#)?;
            writeln!(f, r#"<text x="{x}" y="{y:.1}" dy="4" text-anchor="end">{label}</text>"#)?;
        }
        for (value, label) in &self.x.0 {
            let (x, y) = (self.x.place(*value, LEFT, RIGHT), BOTTOM + 21.0);
            writeln!(f, r#"<path class="grid" d="M{x:.1} {BOTTOM}v5"/>"#)?;
            writeln!(f, r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{label}</text>"#)?;
        }
        self.series.iter().try_for_each(|series| self.draw(series, f))?;
        writeln!(f, "</svg></figure>")
    }
}

impl Chart {
    fn draw(&self, series: &Series, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, r#"<path class="line {}" d=""#, series.colour)?;
        for stretch in series.points.split(Option::is_none) {
            for (n, &(x, y)) in stretch.iter().flatten().enumerate() {
                let (x, y) = (self.x.place(x, LEFT, RIGHT), self.y.place(y, BOTTOM, TOP));
                // The short stroke makes a point with no neighbours visible.
                match n {
                    0 => write!(f, "M{x:.1} {y:.1}m-1 0h2")?,
                    _ => write!(f, "L{x:.1} {y:.1}")?,
                }
            }
        }
        writeln!(f, r#""/>"#)
    }
}
