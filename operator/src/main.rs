fn main() -> anyhow::Result<()> {
    print!("{}", zklock_operator::crd::manifest()?);
    Ok(())
}
