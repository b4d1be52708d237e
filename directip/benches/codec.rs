//! The cost of reading and writing each kind of frame.

use std::hint::black_box;

use burstline_directip::{
    Coordinates, Imei, MAX_MO_PAYLOAD, MoFrame, MoHeader, MoLocation, MoMessage, MtConfirmation,
    MtMessage, MtStatus, SessionStatus,
};
use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};

fn imei() -> Imei {
    "300234010000010".parse().unwrap()
}

fn mo(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("mo");
    for len in [20, MAX_MO_PAYLOAD] {
        let payload = vec![0x5a; len];
        let message = MoMessage {
            header: MoHeader {
                cdr: 3_000_000_000,
                imei: imei(),
                status: SessionStatus::COMPLETED,
                momsn: 40_000,
                mtmsn: 0,
                time: 1_800_000_000,
            },
            location: Coordinates::from_degrees(78.2, 15.6)
                .map(|coordinates| MoLocation { coordinates, cep_km: 4 }),
            payload: Some(&payload),
        };
        let mut frame = Vec::new();
        message.encode(&mut frame).unwrap();

        group.bench_function(BenchmarkId::new("parse", len), |bencher| {
            bencher.iter(|| {
                let frame = MoFrame::parse(black_box(&frame)).unwrap();
                (frame.message(), frame.anomalies().count())
            });
        });
        group.bench_function(BenchmarkId::new("encode", len), |bencher| {
            bencher.iter(|| {
                frame.clear();
                black_box(&message).encode(black_box(&mut frame))
            });
        });
    }
    group.finish();
}

fn mt(criterion: &mut Criterion) {
    let message = MtMessage::new(7, imei(), &[0x5a; 20]);
    let mut frame = Vec::new();
    message.encode(&mut frame).unwrap();
    let confirmation = MtConfirmation {
        client_message_id: 7,
        imei: imei().into(),
        auto_id: 1,
        status: MtStatus::queued(1),
    }
    .to_bytes();

    let mut group = criterion.benchmark_group("mt");
    group.bench_function("parse", |bencher| bencher.iter(|| MtMessage::parse(black_box(&frame))));
    group.bench_function("check and encode", |bencher| {
        bencher.iter(|| {
            frame.clear();
            let message = black_box(&message);
            (message.check(), message.encode(black_box(&mut frame)))
        });
    });
    group.bench_function("parse confirmation", |bencher| {
        bencher.iter(|| MtConfirmation::parse(black_box(&confirmation)));
    });
    group.finish();
}

criterion_group!(benches, mo, mt);
criterion_main!(benches);
