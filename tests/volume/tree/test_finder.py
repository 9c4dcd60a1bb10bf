import random

from tests.memory import Rig, put


async def test_a_finder_agrees_with_a_dict_on_stored_and_fresh_keys(autojump_clock):
    async with (await Rig().create()).open() as fs:
        for number in range(100):
            await put(fs, b"%d" % number, b"content")
        await fs.volume._state.writing().checkpoint()
        files, pick = fs.volume.files.frozen(), random.Random(0)
        model = {key: value async for page in files.items() for key, value in page}
        for key in pick.sample(sorted(model), 60):
            model[key] = pick.choice([None, b"newer"])
            files.put(key, model[key])
        keys, find = sorted([b"", *model, *(key + b"?" for key in model)]), files.finder()
        for order in keys, pick.sample(keys, len(keys)):
            assert list(map(find, order)) == list(map(model.get, order))
