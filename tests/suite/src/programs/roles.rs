pub fn main(start: &bareclone::rt::Start) -> i32 {
    start.args().count() as i32
}
