//! Tells which disks share a machine, and which a device.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

/// Names the running kernel, so all its containers get the same name. Without `/proc`, each node is
/// its own host.
pub fn host(node: &str) -> String {
    let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id");
    boot_id.map_or_else(|_| node.to_owned(), |id| id.trim().to_owned())
}

/// Gives the `major:minor` of the device that is or holds `path`, or of its whole disk if it is a
/// partition.
pub fn of(path: &Path) -> String {
    let Ok(file) = fs::metadata(path) else { return path.display().to_string() };
    let number = if file.file_type().is_block_device() { file.rdev() } else { file.dev() };
    let name = format!("{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
    let known = Path::new("/sys/dev/block").join(&name);
    let whole =
        known.join("partition").exists().then(|| fs::read_to_string(known.join("../dev")).ok());
    whole.flatten().map_or(name, |whole| whole.trim().to_owned())
}
