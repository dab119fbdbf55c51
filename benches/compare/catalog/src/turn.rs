//! How the runner and a subject take turns.
//!
//! A subject started with [`ARGUMENT`] has a socket as its standard input. For each byte that arrives
//! it works for one turn and sends a [`Turn`] back. It finishes when the socket is closed.

/// The last argument of a subject that takes turns.
pub const ARGUMENT: &str = "turns";

/// What one turn measured. It travels as two native doubles.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Turn {
    pub nanos_per_operation: f64,
    /// The process's page faults since the last turn ended.
    pub faults: f64,
}

/// A turn on the socket.
pub type Message = [[u8; 8]; 2];

impl From<Turn> for Message {
    fn from(turn: Turn) -> Self {
        [turn.nanos_per_operation, turn.faults].map(f64::to_ne_bytes)
    }
}

impl From<Message> for Turn {
    fn from(message: Message) -> Self {
        let [nanos_per_operation, faults] = message.map(f64::from_ne_bytes);
        Self { nanos_per_operation, faults }
    }
}
