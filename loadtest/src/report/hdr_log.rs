//! The report as an HdrHistogram interval log.

use std::io;

use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::IntervalLogWriterBuilder;

use super::{Distribution, Report};

const NANOS_PER_MICRO: u64 = 1000;
const NANOS_PER_MILLI: f64 = 1e6;

impl Report {
    /// Writes one histogram per interval, in nanoseconds, as HdrHistogram's tools assume.
    pub fn write_hdr_log(&self, mut out: impl io::Write) -> io::Result<()> {
        let mut serializer = V2DeflateSerializer::new();
        let mut log = IntervalLogWriterBuilder::new()
            .add_comment("[burstline-loadtest: confirmation latency in nanoseconds]")
            .with_start_time(self.started_at)
            .with_base_time(self.started_at)
            .with_max_value_divisor(NANOS_PER_MILLI)
            .begin_log_with(&mut out, &mut serializer)?;
        for interval in &self.intervals {
            let mut nanos = Distribution::default();
            for &(micros, count) in &interval.samples {
                nanos.add(micros * NANOS_PER_MICRO, count);
            }
            log.write_histogram(&nanos.0, interval.start, interval.length, None)
                .map_err(io::Error::other)?;
        }
        out.flush()
    }
}
