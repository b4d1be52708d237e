//! What each stage of the server costs on its own.

use std::hint::black_box;
use std::sync::Arc;

use burstline_core::event::{Event, Id, Source};
use burstline_core::time::Time;
use burstline_directip::MoFrame;
use burstline_loadtest::fleet::{Fleet, FleetConfig};
use burstline_log::{Directory, Log, Offset};
use burstline_plugin::testing::Device;
use burstline_plugin_openmetbuoy::OpenMetBuoy;
use burstline_wasm::{Instance, Limits, Mode, Plugin, Runtime};
use criterion::{Criterion, Throughput, criterion_group, criterion_main};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The standard workload's: a header, a location and one OpenMetBuoy fix.
fn frame() -> Vec<u8> {
    let mut fleet = Fleet::new(FleetConfig::default()).unwrap();
    let device = fleet.devices().next().unwrap();
    fleet.report(device, 1_767_607_198).frame()
}

fn log_append(criterion: &mut Criterion) {
    let (folder, frame) = (tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), frame());
    let disk = Arc::new(Directory::open(folder.path()).unwrap());
    let mut writer = Log::open(disk, 16 << 20, Offset::START).unwrap();
    let mut group = criterion.benchmark_group("log append and sync");
    for batch in [1, 256] {
        group.throughput(Throughput::Elements(batch)).bench_function(
            batch.to_string(),
            |bencher| {
                bencher.iter(|| {
                    (0..batch).for_each(|_| _ = writer.append(|body| body.extend(&frame)));
                    writer.commit().unwrap();
                });
            },
        );
    }
}

fn decode_and_encode(criterion: &mut Criterion) {
    let frame = frame();
    let frame = MoFrame::parse(&frame).unwrap();
    let mut event =
        Event::of_frame(Id::of_message(&frame.message()), Source::DirectIp, Time::now(), &frame);
    let (wasm, limits) = (include_bytes!("../plugins/dist/openmetbuoy.wasm"), Limits::default());
    let code = Runtime::new(None).compile(wasm, limits.stack).unwrap();
    let plugin = Plugin::start(code, "openmetbuoy".into(), "bench", "{}".into(), limits).unwrap();
    let mut plugin = Instance::new(plugin);
    let mut native = Device::<OpenMetBuoy>::new(serde_json::json!({})).unwrap();

    criterion.bench_function("one fix/plugin", |bencher| {
        bencher.iter(|| plugin.decode(black_box(&event), Mode::Live, None).unwrap())
    });
    criterion.bench_function("one fix/native", |bencher| {
        bencher.iter(|| native.decode(black_box(&event.payload)).unwrap())
    });
    event.records = plugin.decode(&event, Mode::Live, None).unwrap().records;
    criterion
        .bench_function("event to JSON", |bencher| bencher.iter(|| black_box(&event).to_json()));
}

criterion_group!(benches, log_append, decode_and_encode);
criterion_main!(benches);
