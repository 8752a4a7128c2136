//! What `stacklet-ld` needs of the proof, besides repairing and checking.

use crate::{Error, image, repair, tcb};

/// What the author of a kernel says about it. A name is a symbol, or a Rust path.
#[derive(Clone, Debug, Default)]
pub struct Kernel {
    /// Functions that must have no check.
    pub unchecked: Vec<String>,
    /// Code that an interrupt or a system call enters, on whatever stack it finds.
    pub handlers: Vec<String>,
    /// Handlers with the bytes of their own stack, and without those, start-up code or data.
    pub entries: Vec<(String, Option<u64>)>,
    /// Whether every call is to split.
    pub stress: bool,
}

/// Prepares an image from `stacklet-ld` for [`repair`](crate::repair()), and returns the names that it does not have.
/// What `kernel` says goes into the zero bytes of `.stacklet.proof`, so that [`check`](crate::check) finds it.
///
/// # Errors
///
/// [`Error::NeverBoots`] or [`Error::LosesTcb`] if a check would find no TCB, and [`Error::Unreadable`] as for [`repair`](crate::repair()).
pub fn adopt(image: &mut [u8], kernel: &Kernel) -> Result<Vec<String>, Error> {
    repair::adopt(image, kernel)
}

/// Whether compiled code in a linked image uses vector registers, which a split must then keep.
///
/// # Errors
///
/// [`Error::Unreadable`] as for [`repair`](crate::repair()).
pub fn uses_vectors(image: &[u8]) -> Result<bool, Error> {
    let image = image::Image::parse(image)?;
    // Assembly may move a user program's vectors, and passes none to checked code.
    Ok(image.functions.iter().any(|function| {
        let all = image.instructions_of(function.range.start);
        let registers = all
            .iter()
            .flat_map(|it| [it.op0_register(), it.op1_register()]);
        all.iter()
            .any(|it| tcb::Tcb::default().limit_operand(it).is_some())
            && registers.into_iter().any(|it| it.is_vector_register())
    }))
}

/// How to give `stacklet-ld` an option, from Rust and from C, as the end of a sentence.
pub fn lines_to_add(option: &str, value: &str) -> String {
    let argument = format!("--stacklet-{option}={value}");
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_=:./@+".contains(c);
    let for_make = match argument.chars().all(is_plain) {
        true => argument.clone(),
        false => format!(
            "'{}'",
            argument
                .replace('\'', r"'\''")
                .replace('$', "$$")
                .replace('#', r"\#")
        ),
    };
    let for_cargo = format!("-Clink-arg={argument}");
    format!(
        "add this:\n    Rust, to rustflags in .cargo/config.toml: {for_cargo:?}\n    C, to the Makefile: LDFLAGS += {for_make}"
    )
}
