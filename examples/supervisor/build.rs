fn main() {
    bareclone_build::link_without_libc()
}
