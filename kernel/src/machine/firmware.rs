//! What the firmware's ACPI tables say that this machine has.

use core::ptr::NonNull;

use acpi::address::AddressSpace;
use acpi::fadt::Fadt;
use acpi::madt::{Madt, MadtEntry};
use acpi::{AcpiHandler, AcpiTables, HpetInfo, PhysicalMapping};
use stacklet_boot::PHYSICAL_MEMORY;

use super::console::report;
use super::{MAX_CPUS, fw_cfg};

/// Without this flag, a CPU's entry stands for an empty socket.
const ENABLED: u32 = 1;

#[derive(Default)]
pub(crate) struct Firmware {
    apic_ids: [u32; MAX_CPUS],
    /// May be more than `apic_ids` holds.
    cpu_count: usize,
    /// The HPET's physical address.
    pub(super) hpet: Option<u64>,
    /// The port of ACPI's power management timer.
    pub(super) pm_timer: Option<u16>,
}

impl Firmware {
    /// # Safety
    ///
    /// `rsdp` is the address of ACPI's root pointer. The loader's page tables are in force, as the
    /// kernel's own leave out the firmware's memory.
    pub unsafe fn read(rsdp: Option<u64>) -> Self {
        let mut firmware = Self::default();
        // SAFETY: the caller's promise.
        let tables = rsdp.map(|rsdp| unsafe { AcpiTables::from_rsdp(Mapped, rsdp as usize) });
        if let Some(Ok(tables)) = tables {
            firmware.find_cpus(&tables);
            firmware.find_timers(&tables);
        }
        // QEMU tells the number of its CPUs even with `acpi=off`. Any other machine has at least one.
        if firmware.cpu_count == 0 {
            (0..fw_cfg::cpu_count().max(1)).for_each(|id| firmware.add_cpu(id as u32));
        }
        if firmware.cpu_count > MAX_CPUS {
            let count = firmware.cpu_count;
            report!("stacklet: this machine has {count} CPUs, and the kernel uses only {MAX_CPUS}");
        }
        firmware
    }

    /// The APIC ids of as many CPUs as the kernel can use.
    pub fn cpus(&self) -> &[u32] {
        &self.apic_ids[..self.cpu_count.min(MAX_CPUS)]
    }

    fn find_cpus(&mut self, tables: &AcpiTables<Mapped>) {
        let Ok(madt) = tables.find_table::<Madt>() else {
            return;
        };
        for entry in madt.get().entries() {
            let (id, flags) = match entry {
                MadtEntry::LocalApic(cpu) => (cpu.apic_id.into(), cpu.flags),
                MadtEntry::LocalX2Apic(cpu) => (cpu.x2apic_id, cpu.flags),
                _ => continue,
            };
            // Some firmware lists each CPU in both forms.
            if flags & ENABLED != 0 && !self.cpus().contains(&id) {
                self.add_cpu(id);
            }
        }
    }

    fn add_cpu(&mut self, apic_id: u32) {
        if let Some(slot) = self.apic_ids.get_mut(self.cpu_count) {
            *slot = apic_id;
        }
        self.cpu_count += 1;
    }

    fn find_timers(&mut self, tables: &AcpiTables<Mapped>) {
        self.hpet = HpetInfo::new(tables).ok().map(|it| it.base_address as u64);
        if let Ok(fadt) = tables.find_table::<Fadt>()
            && let Ok(Some(timer)) = fadt.pm_timer_block()
            && timer.address_space == AddressSpace::SystemIo
        {
            self.pm_timer = timer.address.try_into().ok();
        }
    }
}

/// Tells the `acpi` crate that all physical memory is mapped already.
#[derive(Clone)]
struct Mapped;

impl AcpiHandler for Mapped {
    unsafe fn map_physical_region<T>(&self, start: usize, size: usize) -> PhysicalMapping<Self, T> {
        let address = (PHYSICAL_MEMORY as usize + start) as *mut T;
        // SAFETY: the loader has mapped it there, far from null. See `Firmware::read`.
        unsafe { PhysicalMapping::new(start, NonNull::new_unchecked(address), size, size, Self) }
    }

    fn unmap_physical_region<T>(_: &PhysicalMapping<Self, T>) {}
}
