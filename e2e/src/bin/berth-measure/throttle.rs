//! Three disks that are held to a known speed, for this process's children.

use berth_e2e::{LoopDevices, Setup, Throttle};

pub const BYTES_PER_S: u64 = 60_000_000;
pub const REQUESTS_PER_S: u64 = 2000;
const SIZE_GIB: u64 = 6;

pub fn throttled() -> LoopDevices {
    let devices = LoopDevices::new(3, SIZE_GIB << 30).expect("throttled disks need root");
    let throttle = Throttle { bytes_per_s: BYTES_PER_S, requests_per_s: REQUESTS_PER_S };
    (0..3).for_each(|index| devices.throttle(index, throttle));
    devices.hold(std::process::id());
    devices
}

/// A cluster on those disks. It is told their speed, as it would book only a part of a measured one.
pub fn setup_on(devices: &LoopDevices) -> Setup {
    Setup::new()
        .devices(&devices.paths)
        .disk_size(&format!("{SIZE_GIB}Gi"))
        .env("BERTH_DISK_SPEED", BYTES_PER_S.to_string())
        .env("BERTH_DISK_IOPS", REQUESTS_PER_S.to_string())
}
