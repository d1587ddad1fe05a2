import pytest

from tree_perception.io.text import open_text

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


def read(folder, data):
    (folder / "a.txt").write_bytes(data)
    with open_text(folder / "a.txt") as file:
        return file.read()


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("text", ["0\n", "x,y,Høyde\n1,2,3\n", "Träd;Öst;Höjd\n1;2;3\n", "x,lean (°)\n1,\u20132\n"])
def test_a_short_table_keeps_its_letters(tmp_path, text, encoding):
    assert read(tmp_path, text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["cp1250", "cp1251", "shift_jis", "gbk"])
def test_names_in_another_script_leave_the_numbers_whole(tmp_path, encoding):
    lines = read(tmp_path, "1.5,2.5,świerk сосна 樹種\n".encode(encoding, "ignore") * 3).split("\n")
    assert [line[:8] for line in lines] == ["1.5,2.5,"] * 3 + [""]


@pytest.mark.parametrize("shift", range(12))
def test_a_long_file_is_utf8_wherever_its_characters_fall(tmp_path, shift):
    text = " " * shift + "1\u202f0;\u22122;3\n" * 9000
    assert read(tmp_path, text.encode()) == text


@pytest.mark.parametrize("name", ["plot №1", "Ω", "样地 1", "Делянка", "\x1b[31mred\x1b[0m"])
def test_a_name_in_any_script_is_read_from_a_short_utf8_table(tmp_path, name):
    text = f"plot,x,y,radius_m\n{name},96,54,10\n"
    assert read(tmp_path, text.encode()) == text
