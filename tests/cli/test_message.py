def test_a_message_passes_and_mistakes_exit_with_2(cli, tmp_path):
    key, other, secret = (tmp_path / name for name in ("clé 1", "key 2", "secret"))
    for path in (key, other):
        cli("message", "keygen", "--out", path)
    stray = cli("message", "encrypt", "R2D2", "--key", key, "--out", secret, status=2)
    assert "'2', is not in the alphabet" in stray.stderr
    assert not secret.exists()

    cli("message", "encrypt", "HELLO WORLD", "--key", key, "--out", secret)
    assert cli("message", "decrypt", secret, "--key", key).stdout == "HELLO WORLD\n"
    wrong = cli("message", "decrypt", secret, "--key", other, status=2)
    assert wrong.stdout == ""
    assert "Use the key" in wrong.stderr
