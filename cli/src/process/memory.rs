//! How much memory this process may take.

use std::path::{Path, PathBuf};

/// The lowest memory limit of this process's cgroup and of the groups above it, or the machine's
/// memory if that is less.
pub fn limit_bytes() -> u64 {
    let system = rustix::system::sysinfo();
    let machine_bytes = system.totalram.saturating_mul(system.mem_unit.into());
    let cgroup_bytes = cgroup_limit_bytes(|path| std::fs::read_to_string(path).ok());
    cgroup_bytes.map_or(machine_bytes, |bytes| bytes.min(machine_bytes))
}

/// Version 2 writes `max` where there is no limit, and version 1 a number near 2^63.
fn cgroup_limit_bytes(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let groups = read(Path::new("/proc/self/cgroup"))?;
    let mounts = read(Path::new("/proc/self/mountinfo"))?;
    let files =
        mounts.lines().filter_map(Mount::parse).flat_map(|mount| mount.limit_files(&groups));
    files.filter_map(|file| read(&file)?.trim().parse().ok()).min()
}

#[derive(Clone, Copy)]
enum Version {
    One,
    Two,
}

/// A mounted hierarchy of cgroups that may limit memory.
struct Mount<'a> {
    version: Version,
    /// The group that is at the top of the mount. A container often sees only its own.
    top_group: &'a Path,
    directory: &'a Path,
}

impl<'a> Mount<'a> {
    /// Reads a line of `/proc/self/mountinfo`.
    fn parse(line: &'a str) -> Option<Self> {
        let (place, file_system) = line.split_once(" - ")?;
        let version = match file_system.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => Version::Two,
            ["cgroup", _, options] if names_memory(options) => Version::One,
            _ => return None,
        };
        let mut paths = place.split(' ').skip(3).map(Path::new);
        Some(Self { version, top_group: paths.next()?, directory: paths.next()? })
    }

    /// This process's group in the hierarchy, given the text of `/proc/self/cgroup`.
    fn own_group<'g>(&self, groups: &'g str) -> Option<&'g Path> {
        groups.lines().find_map(|line| {
            let (_, line) = line.split_once(':')?;
            let (controllers, group) = line.split_once(':')?;
            let is_this_hierarchy = match self.version {
                Version::One => names_memory(controllers),
                Version::Two => controllers.is_empty(),
            };
            is_this_hierarchy.then_some(Path::new(group))
        })
    }

    /// The files with the limits of this process's group, and of each visible group above it.
    fn limit_files(&self, groups: &str) -> Vec<PathBuf> {
        let name = match self.version {
            Version::One => "memory.limit_in_bytes",
            Version::Two => "memory.max",
        };
        let group = self.own_group(groups).and_then(|own| own.strip_prefix(self.top_group).ok());
        let lineage = group.into_iter().flat_map(Path::ancestors);
        lineage.map(|group| self.directory.join(group).join(name)).collect()
    }
}

fn names_memory(list: &str) -> bool {
    list.split(',').any(|name| name == "memory")
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2_MOUNTS: &str = "\
24 30 0:22 / /sys rw,nosuid,nodev,noexec,relatime shared:7 - sysfs sysfs rw
35 24 0:30 / /sys/fs/cgroup rw,nosuid,nodev,noexec,relatime shared:9 - cgroup2 cgroup2 rw,nsdelegate,memory_recursiveprot
";
    const HYBRID_MOUNTS: &str = "\
36 27 0:32 / /sys/fs/cgroup rw,relatime - tmpfs tmpfs rw,mode=755
37 36 0:33 / /sys/fs/cgroup/cpu rw,relatime - cgroup cgroup rw,cpu
40 36 0:36 / /sys/fs/cgroup/memory rw,relatime - cgroup cgroup rw,memory
46 36 0:42 / /sys/fs/cgroup/unified rw,relatime - cgroup2 cgroup2 rw
";

    fn limit(groups: &str, mounts: &str, files: &[(&str, &str)]) -> Option<u64> {
        let own = [("/proc/self/cgroup", groups), ("/proc/self/mountinfo", mounts)];
        cgroup_limit_bytes(|wanted| {
            let (_, text) = own.iter().chain(files).find(|(path, _)| Path::new(path) == wanted)?;
            Some((*text).to_owned())
        })
    }

    #[test]
    fn a_container_of_version_2_sees_its_limit_at_the_top() {
        let with = |text| limit("0::/\n", V2_MOUNTS, &[("/sys/fs/cgroup/memory.max", text)]);
        assert_eq!(with("2147483648\n"), Some(2 << 30));
        assert_eq!(with("max\n"), None);
    }

    #[test]
    fn the_lowest_limit_of_nested_groups_holds() {
        let files = [
            ("/sys/fs/cgroup/kubepods.slice/memory.max", "8589934592\n"),
            ("/sys/fs/cgroup/kubepods.slice/pod1.slice/memory.max", "1073741824\n"),
            ("/sys/fs/cgroup/kubepods.slice/pod1.slice/cri:osd/memory.max", "max\n"),
            ("/sys/fs/cgroup/kubepods.slice/pod2.slice/memory.max", "4096\n"),
        ];
        let groups = "0::/kubepods.slice/pod1.slice/cri:osd\n";
        assert_eq!(limit(groups, V2_MOUNTS, &files), Some(1 << 30));
    }

    #[test]
    fn version_1_is_read_from_the_memory_controller() {
        let files = [
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("/sys/fs/cgroup/memory/jobs/7/memory.limit_in_bytes", "536870912\n"),
        ];
        let groups = "9:name=systemd:/\n4:memory:/jobs/7\n1:cpu:/\n0::/\n";
        assert_eq!(limit(groups, HYBRID_MOUNTS, &files), Some(512 << 20));
    }

    #[test]
    fn a_container_of_version_1_has_only_its_own_group_mounted() {
        let mounts = "731 725 0:36 /docker/3f2a /sys/fs/cgroup/memory ro,nosuid master:17 - cgroup cgroup rw,memory\n";
        let files = [("/sys/fs/cgroup/memory/memory.limit_in_bytes", "268435456\n")];
        assert_eq!(limit("11:memory:/docker/3f2a\n", mounts, &files), Some(256 << 20));
    }

    #[test]
    fn without_a_cgroup_the_machine_is_the_limit() {
        assert_eq!(cgroup_limit_bytes(|_| None), None);
        assert!((1 << 20..1 << 50).contains(&limit_bytes()));
    }
}
