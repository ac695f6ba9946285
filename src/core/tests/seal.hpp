// Gives a model file a correct checksum, so that the loader goes on to read its numbers.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <vector>

using Bytes = std::vector<unsigned char>;

constexpr size_t kHeaderBytes = 16;

inline Bytes sealed(Bytes file) {
    static const auto table = [] {
        std::array<uint32_t, 256> rests{};
        for (uint32_t byte = 0; byte < 256; ++byte) {
            uint32_t& rest = rests[byte] = byte;
            for (int bit = 0; bit < 8; ++bit) rest = rest % 2 == 1 ? 0xEDB88320U ^ rest / 2 : rest / 2;
        }
        return rests;
    }();
    if (file.size() < kHeaderBytes) return file;
    uint32_t crc = 0xFFFFFFFF;
    for (size_t i = kHeaderBytes; i < file.size(); ++i) crc = table[(crc ^ file[i]) % 256] ^ crc / 256;
    for (int i = 0; i < 4; ++i) file[12 + i] = static_cast<unsigned char>(~crc >> 8 * i);
    return file;
}
